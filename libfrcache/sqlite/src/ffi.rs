//! The few parts of sqlite3.h and sqlite3ext.h that a VFS needs. SQLite never changes them.

use std::ffi::{c_char, c_int, c_void};

pub const OK: c_int = 0;
pub const ERROR: c_int = 1;
pub const IOERR: c_int = 10;
pub const IOERR_SHORT_READ: c_int = IOERR | 2 << 8;
pub const OK_LOAD_PERMANENTLY: c_int = 1 << 8;

pub const OPEN_MAIN_DB: c_int = 0x100;
pub const SHM_LOCK: c_int = 2;

pub const FCNTL_SIZE_HINT: c_int = 5;
pub const FCNTL_CHUNK_SIZE: c_int = 6;
pub const FCNTL_VFSNAME: c_int = 12;
pub const FCNTL_MMAP_SIZE: c_int = 18;

/// The start of `sqlite3_api_routines`.
#[repr(C)]
pub struct Routines {
    _before_mprintf: [usize; 69],
    pub mprintf: unsafe extern "C" fn(*const c_char, ...) -> *mut c_char,
    _before_vfs_find: [usize; 71],
    pub vfs_find: unsafe extern "C" fn(*const c_char) -> *mut Vfs,
    pub vfs_register: unsafe extern "C" fn(*mut Vfs, c_int) -> c_int,
}

/// `sqlite3_vfs`, version 3.
#[repr(C)]
pub struct Vfs {
    pub version: c_int,
    pub file_size: c_int,
    pub longest_path: c_int,
    pub next: *mut Vfs,
    pub name: *const c_char,
    pub data: *mut c_void,
    pub open: unsafe extern "C" fn(*mut Vfs, *const c_char, *mut File, c_int, *mut c_int) -> c_int,
    pub other_methods: [*const c_void; 15],
}

/// `sqlite3_file`.
#[repr(C)]
pub struct File {
    pub methods: *const Methods,
}

/// How the `unix` VFS begins its files. This is not public, so `fd` must be checked before use.
#[repr(C)]
pub struct UnixFile {
    _file: File,
    _vfs: *mut Vfs,
    _inode: *mut c_void,
    pub fd: c_int,
}

/// `sqlite3_io_methods`, version 2: all but memory-mapped reads.
#[repr(C)]
pub struct Methods {
    pub version: c_int,
    pub close: unsafe extern "C" fn(*mut File) -> c_int,
    pub read: unsafe extern "C" fn(*mut File, *mut c_void, c_int, i64) -> c_int,
    pub write: unsafe extern "C" fn(*mut File, *const c_void, c_int, i64) -> c_int,
    pub truncate: unsafe extern "C" fn(*mut File, i64) -> c_int,
    pub sync: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub size: unsafe extern "C" fn(*mut File, *mut i64) -> c_int,
    pub lock: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub unlock: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub is_reserved: unsafe extern "C" fn(*mut File, *mut c_int) -> c_int,
    pub control: unsafe extern "C" fn(*mut File, c_int, *mut c_void) -> c_int,
    pub sector_size: unsafe extern "C" fn(*mut File) -> c_int,
    pub characteristics: unsafe extern "C" fn(*mut File) -> c_int,
    pub shm_map:
        Option<unsafe extern "C" fn(*mut File, c_int, c_int, c_int, *mut *mut c_void) -> c_int>,
    pub shm_lock: unsafe extern "C" fn(*mut File, c_int, c_int, c_int) -> c_int,
    pub shm_barrier: unsafe extern "C" fn(*mut File),
    pub shm_unmap: unsafe extern "C" fn(*mut File, c_int) -> c_int,
}
