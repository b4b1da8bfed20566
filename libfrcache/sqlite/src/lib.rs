//! A SQLite extension that registers the VFS `frcache`.
//!
//! SQLite's own `unix` VFS still opens, locks, writes, syncs and closes every file. This one wraps
//! it for main database files alone: their reads come from frcache, and their writes are announced
//! to it. Journals, write-ahead logs and temporary files are not wrapped.

mod database;
mod ffi;
mod methods;

use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

use frcache::Client;

use ffi::{Routines, Vfs};

/// What the extension keeps from its first load until the process ends.
struct Extension {
    routines: &'static Routines,
    unix: *mut Vfs,
    frcache: *mut Vfs,
    client: Client,
}

// SAFETY: SQLite's VFS objects are made to be shared between threads.
unsafe impl Send for Extension {}
// SAFETY: as above.
unsafe impl Sync for Extension {}

static EXTENSION: OnceLock<Extension> = OnceLock::new();

/// The entry point that SQLite looks for first.
///
/// # Safety
///
/// Only SQLite's extension loader calls it.
#[unsafe(no_mangle)]
unsafe extern "C" fn sqlite3_extension_init(
    _connection: *mut c_void,
    message: *mut *mut c_char,
    routines: &'static Routines,
) -> c_int {
    // SAFETY: the name is a string.
    let unix = unsafe { (routines.vfs_find)(c"unix".as_ptr()) };
    // SAFETY: a registered VFS is valid for good, and begins with its version.
    if unix.is_null() || unsafe { (*unix).version } < 3 {
        let text = c"frcache needs SQLite's \"unix\" VFS, in version 3 or later";
        // SAFETY: the loader gives a place for a message, and `text` has no conversions in it.
        unsafe { *message = (routines.mprintf)(text.as_ptr()) };
        return ffi::ERROR;
    }
    let extension = EXTENSION.get_or_init(|| {
        // This library has a copy of the standard library to itself, so the hook is its own.
        std::panic::set_hook(Box::new(|_| {}));
        // SAFETY: as above, and version 3 has all these fields.
        let base = unsafe { unix.read() };
        // The other methods of the `unix` VFS ignore which VFS they are called on.
        let frcache = Box::into_raw(Box::new(Vfs {
            version: 3,
            file_size: base.file_size + size_of::<methods::Wrapper>() as c_int,
            next: std::ptr::null_mut(),
            name: c"frcache".as_ptr(),
            open: methods::open,
            ..base
        }));
        Extension {
            routines,
            unix,
            frcache,
            client: Client::builder().lazy(true).connect(),
        }
    });
    // SAFETY: the VFS is never freed, and registering one twice is allowed.
    match unsafe { (routines.vfs_register)(extension.frcache, 0) } {
        ffi::OK => ffi::OK_LOAD_PERMANENTLY,
        error => error,
    }
}
