//! The system's SQLite, loaded at run time so that the other measurements need none.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::{null, null_mut};

use anyhow::{Result, bail, ensure};

const OK: c_int = 0;
const ROW: c_int = 100;
const OPEN_READ_ONLY: c_int = 1;
const OPEN_CREATE: c_int = 2 | 4;

type Handle = *mut c_void;

macro_rules! functions {
    ($($name:ident($($argument:ty),*) -> $result:ty;)*) => {
        struct Functions {
            $($name: unsafe extern "C" fn($($argument),*) -> $result,)*
        }

        impl Functions {
            fn load() -> Result<Self> {
                // SAFETY: the name is a string, and the library is never unloaded.
                let library = unsafe { libc::dlopen(c"libsqlite3.so.0".as_ptr(), libc::RTLD_NOW) };
                ensure!(!library.is_null(), "libsqlite3.so.0 is not installed");
                Ok(Self {$(
                    // SAFETY: the name is a string, and the signature is that of sqlite3.h.
                    $name: unsafe {
                        let name = concat!("sqlite3_", stringify!($name), "\0");
                        let address = libc::dlsym(library, name.as_ptr().cast());
                        ensure!(!address.is_null(), "this SQLite has no {}", stringify!($name));
                        std::mem::transmute::<Handle, unsafe extern "C" fn($($argument),*) -> $result>(address)
                    },
                )*})
            }
        }
    };
}

functions! {
    open_v2(*const c_char, *mut Handle, c_int, *const c_char) -> c_int;
    close_v2(Handle) -> c_int;
    errmsg(Handle) -> *const c_char;
    enable_load_extension(Handle, c_int) -> c_int;
    load_extension(Handle, *const c_char, *const c_char, *mut *mut c_char) -> c_int;
    exec(Handle, *const c_char, Handle, Handle, *mut *mut c_char) -> c_int;
    prepare_v2(Handle, *const c_char, c_int, *mut Handle, *mut *const c_char) -> c_int;
    bind_int64(Handle, c_int, i64) -> c_int;
    step(Handle) -> c_int;
    column_int64(Handle, c_int) -> i64;
    reset(Handle) -> c_int;
    finalize(Handle) -> c_int;
}

/// An open database.
pub struct Connection {
    call: Functions,
    handle: Handle,
}

/// A query from one integer to another.
pub struct Query<'a> {
    connection: &'a Connection,
    handle: Handle,
}

fn string(path: &Path) -> Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

impl Connection {
    /// Opens a database to write, and makes it if need be.
    pub fn create(path: &Path) -> Result<Self> {
        Self::open(path, OPEN_CREATE, null())
    }

    /// Opens a database to read, through frcache if its extension is given.
    pub fn read(path: &Path, extension: Option<&Path>) -> Result<Self> {
        let Some(extension) = extension else {
            return Self::open(path, OPEN_READ_ONLY, null());
        };
        let (loader, name) = (Self::create(Path::new(":memory:"))?, string(extension)?);
        // SAFETY: the connection is open, and the name is a string.
        let result = unsafe {
            (loader.call.enable_load_extension)(loader.handle, 1);
            (loader.call.load_extension)(loader.handle, name.as_ptr(), null(), null_mut())
        };
        ensure!(result == OK, "SQLite cannot load {}", extension.display());
        Self::open(path, OPEN_READ_ONLY, c"frcache".as_ptr())
    }

    fn open(path: &Path, flags: c_int, vfs: *const c_char) -> Result<Self> {
        let (call, name, mut handle) = (Functions::load()?, string(path)?, null_mut());
        // SAFETY: the names are strings or null. Even a failure gives a handle, to be closed.
        let result = unsafe { (call.open_v2)(name.as_ptr(), &raw mut handle, flags, vfs) };
        let connection = Self { call, handle };
        connection.expect(result, OK)?;
        Ok(connection)
    }

    pub fn execute(&self, sql: &str) -> Result<()> {
        let (sql, none) = (CString::new(sql)?, null_mut());
        // SAFETY: the connection is open, and `sql` is a string.
        let result = unsafe { (self.call.exec)(self.handle, sql.as_ptr(), none, none, null_mut()) };
        self.expect(result, OK)
    }

    pub fn prepare(&self, sql: &CStr) -> Result<Query<'_>> {
        let mut handle = null_mut();
        // SAFETY: as in `execute`.
        let result = unsafe {
            (self.call.prepare_v2)(self.handle, sql.as_ptr(), -1, &raw mut handle, null_mut())
        };
        self.expect(result, OK)?;
        Ok(Query {
            connection: self,
            handle,
        })
    }

    fn expect(&self, result: c_int, expected: c_int) -> Result<()> {
        if result != expected {
            // SAFETY: SQLite always has a message, which lasts until the next call.
            let message = unsafe { CStr::from_ptr((self.call.errmsg)(self.handle)) };
            bail!("SQLite: {}", message.to_string_lossy());
        }
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: it is not used again.
        unsafe { (self.call.close_v2)(self.handle) };
    }
}

impl Query<'_> {
    /// The first column of the first row, with `key` as the parameter.
    pub fn get(&mut self, key: i64) -> Result<i64> {
        let call = &self.connection.call;
        // SAFETY: the statement is prepared, and is on a row when its column is read.
        unsafe {
            (call.bind_int64)(self.handle, 1, key);
            self.connection.expect((call.step)(self.handle), ROW)?;
            let value = (call.column_int64)(self.handle, 0);
            (call.reset)(self.handle);
            Ok(value)
        }
    }
}

impl Drop for Query<'_> {
    fn drop(&mut self) {
        // SAFETY: it is not used again.
        unsafe { (self.connection.call.finalize)(self.handle) };
    }
}
