//! Loading the operator's SPDK. Nothing is ever unloaded.

use std::ffi::{CStr, CString, c_void};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::{Error, bail, umbrella};

const ADVICE: &str = "give --spdk-library both SPDK's and DPDK's directories of shared libraries";

/// What is taken from a directory, if it is there: the NVMe driver and what it rests on.
/// The rest of SPDK would only run initialisers and ask for further libraries.
const WANTED: &str = "rte_log rte_kvargs rte_argparse rte_telemetry rte_eal rte_ring rte_mempool \
    rte_mempool_ring rte_pci rte_bus_pci spdk_log spdk_util spdk_env_dpdk spdk_json spdk_jsonrpc \
    spdk_rpc spdk_trace spdk_dma spdk_keyring spdk_sock spdk_sock_posix spdk_vfio_user \
    spdk_rdma_utils spdk_rdma_provider spdk_nvme";

/// The system's libraries that SPDK's use without naming them.
const UNNAMED: [&CStr; 2] = [c"libcrypto.so.3", c"libssl.so.3"];

pub(crate) struct Libraries(*mut c_void);

impl Libraries {
    /// Loads files, and what is wanted from directories. Their order does not matter.
    pub fn load(paths: &[PathBuf]) -> Result<Self, Error> {
        let mut names = Vec::new();
        for path in paths {
            for file in files_at(path)? {
                match CString::new(file.into_os_string().into_vec()) {
                    Ok(name) if !name.is_empty() => names.push(name),
                    _ => bail!("the library {path:?} is not a file name"),
                }
            }
        }
        for name in UNNAMED {
            // If one is needed and missing, the error below names a symbol of it.
            _ = open(name);
        }
        let file =
            write_umbrella(&names).map_err(|error| Error(format!("cannot load SPDK: {error}")))?;
        let name =
            CString::new(format!("/proc/self/fd/{}", file.as_raw_fd())).expect("it has no NUL");
        let handle =
            open(&name).map_err(|cause| Error(format!("cannot load SPDK: {cause}; {ADVICE}")))?;
        // The loader knows the object by this name for ever, so no other may have its number.
        std::mem::forget(file);
        Ok(Self(handle))
    }

    pub fn find(&self, name: &str) -> Option<*mut c_void> {
        let name = CString::new(name).ok()?;
        // SAFETY: the handle is open, and the name is a C string.
        let symbol = unsafe { libc::dlsym(self.0, name.as_ptr()) };
        (!symbol.is_null()).then_some(symbol)
    }

    pub fn require(&self, name: &str) -> Result<*mut c_void, Error> {
        self.find(name).ok_or_else(|| {
            Error(format!(
                "no --spdk-library has the function {name}; {ADVICE}"
            ))
        })
    }
}

fn files_at(path: &Path) -> Result<Vec<PathBuf>, Error> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let files = WANTED
        .split(' ')
        .map(|name| path.join(format!("lib{name}.so")));
    let files: Vec<_> = files.filter(|file| file.exists()).collect();
    if files.is_empty() {
        bail!(
            "{} has no shared library of SPDK or DPDK; configure SPDK --with-shared",
            path.display()
        );
    }
    Ok(files)
}

fn write_umbrella(needed: &[CString]) -> io::Result<File> {
    let mut model = [0; 64];
    File::open("/proc/self/exe")?.read_exact(&mut model)?;
    let mut file = File::from(memfd_create(c"frcache-spdk", MFdFlags::MFD_CLOEXEC)?);
    file.write_all(&umbrella::image(&model, needed))?;
    Ok(file)
}

/// Binding at once turns what would abort the daemon in mid-flight into an error here.
fn open(name: &CStr) -> Result<*mut c_void, String> {
    // SAFETY: the name is a C string, and the operator vouches for the libraries' initialisers.
    let handle = unsafe { libc::dlopen(name.as_ptr(), libc::RTLD_NOW | libc::RTLD_GLOBAL) };
    if handle.is_null() {
        // SAFETY: after a failed `dlopen`, `dlerror` gives this thread a C string.
        return Err(unsafe { CStr::from_ptr(libc::dlerror()) }
            .to_string_lossy()
            .into());
    }
    Ok(handle)
}
