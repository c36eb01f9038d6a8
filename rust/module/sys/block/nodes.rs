// SPDX-License-Identifier: GPL-2.0

//! Reading directories of sysfs, which alone records how disks are stacked.
//!
//! Its lock cannot be taken on the write-back path, so the nodes are read under RCU. Such a walk
//! can miss a node only while a sibling comes or goes.
//!
//! A node is put in its tree with no barrier. Where stores can be reordered, a walk may find a new
//! one whose name or target is still null, as it was when the node was allocated.

use core::ptr::null_mut;

use kernel::{
    bindings::{self, kernfs_node, rb_node},
    container_of,
    prelude::*,
};

/// The root of the tree of a directory's entries. Anything else has none.
///
/// # Safety
///
/// `node` must be valid or null.
#[inline(always)]
pub(super) unsafe fn children(node: *mut kernfs_node) -> *mut rb_node {
    // SAFETY: By the caller's promise. The type says which member of the union is in use.
    unsafe {
        if node.is_null() || u32::from((*node).flags) & bindings::kernfs_node_type_KERNFS_DIR == 0 {
            return null_mut();
        }
        (&raw const (*node).__bindgen_anon_1.dir.children.rb_node).read_volatile()
    }
}

/// # Safety
///
/// `tree` must be null or part of a directory's, and the caller under RCU.
pub(super) unsafe fn any(mut tree: *mut rb_node, test: &dyn Fn(*mut kernfs_node) -> bool) -> bool {
    // SAFETY: By the caller's promise. Rotations are ordered so that a reader meets no loop.
    unsafe {
        while !tree.is_null() {
            let left = (&raw const (*tree).rb_left).read_volatile();
            if test(container_of!(tree, kernfs_node, rb)) || any(left, test) {
                return true;
            }
            tree = (&raw const (*tree).rb_right).read_volatile();
        }
    }
    false
}

/// What a link points to, or null if the link is too new to tell.
///
/// # Safety
///
/// `link` must be a valid link.
pub(super) unsafe fn target(link: *mut kernfs_node) -> *mut kernfs_node {
    // SAFETY: By the caller's promise. The pointer is a word that is written whole.
    unsafe { (&raw const (*link).__bindgen_anon_1.symlink.target_kn).read_volatile() }
}

/// It is empty if the node is too new to tell.
///
/// # Safety
///
/// `node` must be valid, and the caller under RCU for `'a`.
pub(super) unsafe fn name<'a>(node: *mut kernfs_node) -> &'a [u8] {
    // SAFETY: By the caller's promise.
    let name = unsafe { (&raw const (*node).name).read_volatile() };
    if name.is_null() {
        return b"";
    }
    // SAFETY: A name is a C string, which is published with a barrier and freed after a grace period.
    unsafe { CStr::from_char_ptr(name) }.to_bytes()
}
