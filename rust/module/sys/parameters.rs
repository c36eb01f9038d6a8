// SPDX-License-Identifier: GPL-2.0

//! The text of the module's parameters, which `parameters.c` declares.

use kernel::{bindings, prelude::*};

#[repr(C)]
struct Parameter {
    value: *const c_char,
    name: *const c_char,
    times: c_uint,
}

extern "C" {
    /// The first of a list that ends in null.
    static v6blk_parameters: *const Parameter;
}

/// Keeps a parameter's text, and counts how often it was given.
///
/// # Safety
///
/// Only the module loader may call this, for one of `v6blk_parameters`.
#[no_mangle]
unsafe extern "C" fn v6blk_parameter_set(
    value: *const c_char,
    kp: *const bindings::kernel_param,
) -> c_int {
    // SAFETY: The argument is a `Parameter`, which begins with the pointer that a `charp` wants.
    // The loader holds the module's parameter lock.
    unsafe {
        let parameter = (*kp).__bindgen_anon_1.arg.cast::<Parameter>();
        (*parameter).times = (*parameter).times.saturating_add(1);
        if value.is_null() {
            0
        } else {
            bindings::param_set_charp(value, kp)
        }
    }
}

/// The name and value of each parameter, as often as it was given, with its last value each time.
pub(crate) fn given() -> impl Iterator<Item = (&'static [u8], Option<&'static [u8]>)> {
    // Parameters have no sysfs file, so nothing changes them between loading and unloading.
    let all = (0..).map_while(|index| {
        // SAFETY: The list ends in null, and `map_while` reads no further.
        unsafe { (*(&raw const v6blk_parameters).add(index)).as_ref() }
    });
    let text = |raw: *const c_char| {
        // SAFETY: Both of a parameter's pointers are C strings, where they are not null.
        (!raw.is_null()).then(|| unsafe { CStr::from_char_ptr(raw) }.to_bytes())
    };
    all.flat_map(move |parameter| {
        let pair = (
            text(parameter.name).unwrap_or_default(),
            text(parameter.value),
        );
        core::iter::repeat_n(pair, parameter.times as usize)
    })
}
