//! Replaces a function of libc, and finds the one that it replaces.

use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicPtr, Ordering};

/// The next definition of a symbol after this library's.
pub struct Next {
    name: &'static [u8],
    address: AtomicPtr<c_void>,
}

impl Next {
    /// `name` ends with a NUL.
    pub const fn new(name: &'static str) -> Self {
        Self {
            name: name.as_bytes(),
            address: AtomicPtr::new(std::ptr::null_mut()),
        }
    }

    /// Null if this libc is too old to have the function.
    #[inline]
    pub fn address(&self) -> *mut c_void {
        let address = self.address.load(Ordering::Relaxed);
        if address.is_null() {
            self.find()
        } else {
            address
        }
    }

    #[cold]
    fn find(&self) -> *mut c_void {
        let name = CStr::from_bytes_with_nul(self.name).unwrap_or_default();
        // SAFETY: `name` is a string.
        let address = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) };
        if address.is_null() {
            // SAFETY: it only clears the error, which is not the program's.
            unsafe { libc::dlerror() };
        }
        self.address.store(address, Ordering::Relaxed);
        address
    }
}

/// What a function of libc returns, as far as failure goes.
pub trait Status: Copy + PartialEq {
    const FAILED: Self;
}

impl Status for () {
    const FAILED: Self = ();
}

impl Status for i32 {
    const FAILED: Self = -1;
}

impl Status for i64 {
    const FAILED: Self = -1;
}

impl Status for isize {
    const FAILED: Self = -1;
}

impl Status for *mut libc::FILE {
    const FAILED: Self = std::ptr::null_mut();
}

impl Status for *mut c_void {
    const FAILED: Self = libc::MAP_FAILED;
}

/// Defines `fn [NAME, ALIAS](ARGUMENTS) -> RESULT = |next| BODY;` under each of its names.
///
/// `next` is libc's function of the same name. The body is an unsafe block, sound because the
/// program's arguments are as that function requires. The functions may unwind, since that is how
/// a thread blocked in `next` is cancelled; Rust's own panics stop in `Inside::run`.
macro_rules! replace {
    ($(fn [$($name:ident),+] $arguments:tt -> $result:ty = |$next:ident| $body:expr;)*) => {
        $($(crate::next::replace!(@one $name $arguments $result, $next $body);)+)*
    };
    (@one $name:ident ($($argument:ident: $type:ty),*) $result:ty, $next:ident $body:expr) => {
        const _: () = {
            use crate::next::{Next, Status};

            static NEXT: Next = Next::new(concat!(stringify!($name), "\0"));

            // `dlsym` is not safe in a signal handler, so it is called as the library loads.
            #[used]
            #[unsafe(link_section = ".init_array")]
            static FIND: extern "C" fn() = {
                extern "C" fn find() {
                    NEXT.address();
                }
                find
            };

            #[unsafe(no_mangle)]
            unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result {
                type Function = unsafe extern "C-unwind" fn($($type),*) -> $result;
                let address = NEXT.address();
                if address.is_null() {
                    crate::inside::set_errno(libc::ENOSYS);
                    return <$result>::FAILED;
                }
                // SAFETY: libc's function has this signature; for the body, see the macro's doc.
                unsafe {
                    let $next = std::mem::transmute::<*mut std::ffi::c_void, Function>(address);
                    $body
                }
            }
        };
    };
}

pub(crate) use replace;
