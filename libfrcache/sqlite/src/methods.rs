//! The methods of a wrapped file.
//!
//! SQLite calls each with a file that [`open`] wrapped, from one thread at a time, and with the
//! arguments that sqlite3.h describes. That is the safety contract of everything here.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::slice;

use frcache::Change;

use crate::EXTENSION;
use crate::database::Database;
use crate::ffi::{self, File, Methods, UnixFile, Vfs};

/// A main database file. The `unix` VFS's own file follows it in memory.
#[repr(C)]
pub struct Wrapper {
    file: File,
    database: Box<Database>,
    /// The file grows in chunks, so a hint of its size changes it.
    chunked: bool,
}

static METHODS: Methods = Methods {
    version: 2,
    close,
    read,
    write,
    truncate,
    sync,
    size,
    lock,
    unlock,
    is_reserved,
    control,
    sector_size,
    characteristics,
    shm_map: Some(shm_map),
    shm_lock,
    shm_barrier,
    shm_unmap,
};

/// Takes a wrapped file apart into the wrapper, the `unix` file and that file's methods.
#[inline]
unsafe fn parts<'a>(file: *mut File) -> (&'a mut Wrapper, *mut File, &'a Methods) {
    let wrapper = file.cast::<Wrapper>();
    // SAFETY: `open` laid both out, and nobody else is using them.
    unsafe {
        let inner = wrapper.add(1).cast::<File>();
        (&mut *wrapper, inner, &*(*inner).methods)
    }
}

pub unsafe extern "C" fn open(
    _vfs: *mut Vfs,
    path: *const c_char,
    file: *mut File,
    flags: c_int,
    granted: *mut c_int,
) -> c_int {
    let Some(extension) = EXTENSION.get() else {
        return ffi::ERROR;
    };
    let unix = extension.unix;
    // SAFETY: `file` has room for a wrapper and a `unix` file, which is larger than `UnixFile`.
    // That file keeps its descriptor until `close`, which drops the database first.
    unsafe {
        if flags & ffi::OPEN_MAIN_DB == 0 || path.is_null() {
            return ((*unix).open)(unix, path, file, flags, granted);
        }
        (*file).methods = std::ptr::null();
        let inner = file.cast::<Wrapper>().add(1).cast::<File>();
        let result = ((*unix).open)(unix, path, inner, flags, granted);
        if result != ffi::OK {
            return result;
        }
        let (methods, fd) = (&*(*inner).methods, (*inner.cast::<UnixFile>()).fd);
        let database = catch_unwind(AssertUnwindSafe(|| {
            Database::new(&extension.client, fd, CStr::from_ptr(path))
        }));
        match database {
            Ok(Some(database)) if methods.version >= 2 && methods.shm_map.is_some() => {
                file.cast::<Wrapper>().write(Wrapper {
                    file: File { methods: &METHODS },
                    database: Box::new(database),
                    chunked: false,
                });
                // A build of SQLite may map files by default.
                let mut limit = 0_i64;
                (methods.control)(inner, ffi::FCNTL_MMAP_SIZE, (&raw mut limit).cast());
                ffi::OK
            }
            // Not a file that we understand: let it work without the cache. SQLite's own close
            // keeps the locks of other connections.
            unusable => {
                drop(unusable);
                (methods.close)(inner);
                ((*unix).open)(unix, path, file, flags, granted)
            }
        }
    }
}

unsafe extern "C" fn close(file: *mut File) -> c_int {
    // SAFETY: the module's contract; SQLite does not use the file again.
    unsafe {
        let (_, inner, methods) = parts(file);
        let wrapper = file.cast::<Wrapper>().read();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(wrapper)));
        (methods.close)(inner)
    }
}

unsafe extern "C" fn read(file: *mut File, buf: *mut c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: the module's contract.
    unsafe {
        let (wrapper, inner, methods) = parts(file);
        let bytes = slice::from_raw_parts_mut(buf.cast(), len as usize);
        match wrapper.database.read(bytes, offset.cast_unsigned()) {
            Some(read) if read == bytes.len() => ffi::OK,
            Some(read) => {
                bytes[read..].fill(MaybeUninit::new(0));
                ffi::IOERR_SHORT_READ
            }
            None => (methods.read)(inner, buf, len, offset),
        }
    }
}

unsafe extern "C" fn write(file: *mut File, buf: *const c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: the module's contract.
    unsafe {
        let (wrapper, inner, methods) = parts(file);
        let change = Change::Write {
            offset: offset.cast_unsigned(),
            bytes: slice::from_raw_parts(buf.cast(), len as usize),
        };
        let write = || (methods.write)(inner, buf, len, offset);
        wrapper.database.change(change, write)
    }
}

unsafe extern "C" fn truncate(file: *mut File, len: i64) -> c_int {
    // SAFETY: the module's contract.
    unsafe {
        let (Wrapper { database, .. }, inner, methods) = parts(file);
        let change = Change::From {
            offset: len.cast_unsigned(),
        };
        database.change(change, || (methods.truncate)(inner, len))
    }
}

unsafe extern "C" fn control(file: *mut File, operation: c_int, argument: *mut c_void) -> c_int {
    // SAFETY: the module's contract; each operation's argument has the type that it is cast to.
    unsafe {
        let (wrapper, inner, methods) = parts(file);
        let forward = || (methods.control)(inner, operation, argument);
        match operation {
            // Mapped pages would come from the page cache, so the limit stays at zero.
            ffi::FCNTL_MMAP_SIZE => {
                *argument.cast::<i64>() = 0;
                ffi::OK
            }
            ffi::FCNTL_CHUNK_SIZE => {
                wrapper.chunked = *argument.cast::<c_int>() > 0;
                forward()
            }
            ffi::FCNTL_SIZE_HINT if wrapper.chunked => {
                let growth = Change::Range { offset: 0, len: 0 };
                wrapper.database.change(growth, forward)
            }
            ffi::FCNTL_VFSNAME => {
                let Some(extension) = EXTENSION.get() else {
                    return forward();
                };
                *argument.cast() = (extension.routines.mprintf)(c"frcache/unix".as_ptr());
                ffi::OK
            }
            _ => forward(),
        }
    }
}

unsafe extern "C" fn lock(file: *mut File, level: c_int) -> c_int {
    // SAFETY: the module's contract.
    unsafe {
        let (wrapper, inner, methods) = parts(file);
        wrapper.database.locked();
        (methods.lock)(inner, level)
    }
}

unsafe extern "C" fn shm_lock(file: *mut File, first: c_int, count: c_int, flags: c_int) -> c_int {
    // SAFETY: the module's contract.
    unsafe {
        let (wrapper, inner, methods) = parts(file);
        if flags & ffi::SHM_LOCK != 0 {
            wrapper.database.locked();
        }
        (methods.shm_lock)(inner, first, count, flags)
    }
}

unsafe extern "C" fn shm_map(
    file: *mut File,
    region: c_int,
    len: c_int,
    extend: c_int,
    address: *mut *mut c_void,
) -> c_int {
    // SAFETY: the module's contract.
    unsafe {
        let (_, inner, methods) = parts(file);
        let map = methods.shm_map;
        map.map_or(ffi::IOERR, |map| map(inner, region, len, extend, address))
    }
}

/// Defines methods that only call the `unix` file's.
macro_rules! forward {
    ($($name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        unsafe extern "C" fn $name(file: *mut File, $($argument: $type),*) $(-> $result)? {
            // SAFETY: the module's contract.
            unsafe {
                let (_, inner, methods) = parts(file);
                (methods.$name)(inner, $($argument),*)
            }
        }
    )*};
}

forward! {
    unlock(level: c_int) -> c_int;
    sync(flags: c_int) -> c_int;
    size(size: *mut i64) -> c_int;
    is_reserved(answer: *mut c_int) -> c_int;
    sector_size() -> c_int;
    characteristics() -> c_int;
    shm_barrier();
    shm_unmap(delete: c_int) -> c_int;
}
