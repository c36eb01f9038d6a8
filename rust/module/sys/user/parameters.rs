// SPDX-License-Identifier: GPL-2.0

//! The module's parameters, made from the table of options.
//!
//! `module!` can declare neither strings nor a parameter that may be given without a value, so this
//! lays out what `module_param_cb` and `MODULE_PARM_DESC` would. They are parsed later, together.

// Only constants are indexed here, so a mistake fails the build.
#![allow(clippy::indexing_slicing)]

use core::{cell::UnsafeCell, ptr::null};

use kernel::{bindings, prelude::*};

use crate::{
    options::{Name, Scope},
    sys::helpers::__this_module,
};

/// What the loader has been given for one parameter.
#[repr(C)]
struct Given {
    /// First, for the operations of a `charp`.
    value: *const c_char,
    times: u32,
}

/// What the loader reads, or writes before the module starts.
#[repr(transparent)]
struct ForLoader<T>(T);

// SAFETY: Parameters have no sysfs file, so nothing changes between loading and unloading.
unsafe impl<T> Sync for ForLoader<T> {}

const COUNT: usize = Name::ALL.len();

static GIVEN: ForLoader<[UnsafeCell<Given>; COUNT]> = ForLoader(
    [const {
        UnsafeCell::new(Given {
            value: null(),
            times: 0,
        })
    }; COUNT],
);

static OPERATIONS: ForLoader<bindings::kernel_param_ops> = ForLoader(bindings::kernel_param_ops {
    flags: bindings::KERNEL_PARAM_OPS_FL_NOARG,
    set: Some(set),
    get: Some(bindings::param_get_charp),
    free: Some(bindings::param_free_charp),
});

#[link_section = "__param"]
#[used(compiler)]
static PARAMETERS: ForLoader<[bindings::kernel_param; COUNT]> = {
    // SAFETY: It holds only numbers and pointers.
    let mut all: [bindings::kernel_param; COUNT] = unsafe { core::mem::zeroed() };
    let mut index = 0;
    while index < COUNT {
        let parameter = &mut all[index];
        parameter.name = Name::ALL[index].word().to_bytes_with_nul().as_ptr();
        parameter.mod_ = &raw mut __this_module;
        parameter.ops = &OPERATIONS.0;
        parameter.level = -1;
        parameter.__bindgen_anon_1.arg = GIVEN.0[index].get().cast();
        index += 1;
    }
    ForLoader(all)
};

#[link_section = ".modinfo"]
#[used(compiler)]
static MODINFO: [u8; modinfo::<0>().1] = modinfo().0;

/// The first `N` bytes of what `modinfo` shows of the parameters, and the length of it all.
const fn modinfo<const N: usize>() -> ([u8; N], usize) {
    let (mut bytes, mut len, mut index) = ([0; N], 0, 0);
    while index < COUNT {
        let spec = Name::ALL[index].spec();
        let (word, help) = (spec.word.to_bytes(), spec.help.as_bytes());
        let help = match spec.scope {
            Scope::AddOnly => b"Refused here: only for /sys/kernel/v6blk/add",
            _ => help,
        };
        let mut parts: &[&[u8]] = &[
            b"parmtype=",
            word,
            b":charp\0parm=",
            word,
            b":",
            help,
            b"\0",
        ];
        while let [part, later @ ..] = parts {
            let mut part = *part;
            while let [byte, rest @ ..] = part {
                if len < N {
                    bytes[len] = *byte;
                }
                (len, part) = (len + 1, rest);
            }
            parts = later;
        }
        index += 1;
    }
    (bytes, len)
}

/// Keeps a parameter's text, and counts how often it was given.
///
/// # Safety
///
/// Only the module loader may call this, for one of `PARAMETERS`.
unsafe extern "C" fn set(value: *const c_char, kp: *const bindings::kernel_param) -> c_int {
    // SAFETY: The argument is a `Given`, which begins with the pointer that a `charp` wants. The
    // loader holds the module's parameter lock.
    unsafe {
        let given = (*kp).__bindgen_anon_1.arg.cast::<Given>();
        (*given).times = (*given).times.saturating_add(1);
        if value.is_null() {
            0
        } else {
            bindings::param_set_charp(value, kp)
        }
    }
}

/// The name and value of each parameter, as often as it was given, with its last value each time.
pub(crate) fn given() -> impl Iterator<Item = (&'static [u8], Option<&'static [u8]>)> {
    Name::ALL.iter().zip(&GIVEN.0).flat_map(|(name, given)| {
        // SAFETY: The loader has done with it. The value is a C string, unless it is null.
        let (times, value) = unsafe {
            let Given { value, times } = *given.get();
            (
                times,
                (!value.is_null()).then(|| CStr::from_char_ptr(value).to_bytes()),
            )
        };
        core::iter::repeat_n((name.word().to_bytes(), value), times as usize)
    })
}
