//! The functions of SPDK and DPDK that frcache calls, found in the operator's libraries.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::{Error, bail};

/// A pointer to one of SPDK's own structures.
pub(crate) type Opaque = *mut c_void;
pub(crate) type ProbeCallback = unsafe extern "C" fn(Opaque, id: Opaque, options: Opaque) -> bool;
pub(crate) type AttachCallback = unsafe extern "C" fn(Opaque, id: Opaque, Opaque, options: Opaque);
pub(crate) type CommandCallback = unsafe extern "C" fn(Opaque, completion: *const [u32; 4]);

macro_rules! api {
    (required { $($name:ident: $type:ty,)* } optional { $($optional:ident: $optional_type:ty,)* }) => {
        /// Valid for ever: the libraries are never unloaded.
        #[derive(Clone, Copy)]
        pub(crate) struct Api {
            $(pub $name: $type,)*
            $(pub $optional: Option<$optional_type>,)*
        }

        impl Api {
            fn resolve(handles: &[Opaque]) -> Result<Self, Error> {
                // SAFETY: each type is that of the C function of the same name.
                unsafe {
                    Ok(Self {
                        $($name: std::mem::transmute::<Opaque, $type>(require(handles, stringify!($name))?),)*
                        $($optional: find(handles, stringify!($optional))
                            .map(|symbol| std::mem::transmute::<Opaque, $optional_type>(symbol)),)*
                    })
                }
            }
        }
    };
}

api! {
    required {
        spdk_nvme_probe: unsafe extern "C" fn(Opaque, Opaque, ProbeCallback, AttachCallback, Opaque) -> c_int,
        spdk_nvme_detach: unsafe extern "C" fn(Opaque) -> c_int,
        spdk_nvme_transport_id_parse: unsafe extern "C" fn(Opaque, *const c_char) -> c_int,
        spdk_nvme_transport_id_compare: unsafe extern "C" fn(Opaque, Opaque) -> c_int,
        spdk_nvme_ctrlr_alloc_io_qpair: unsafe extern "C" fn(Opaque, Opaque, usize) -> Opaque,
        spdk_nvme_ctrlr_free_io_qpair: unsafe extern "C" fn(Opaque) -> c_int,
        spdk_nvme_ctrlr_cmd_io_raw:
            unsafe extern "C" fn(Opaque, Opaque, Opaque, Opaque, u32, CommandCallback, Opaque) -> c_int,
        spdk_nvme_ctrlr_get_data: unsafe extern "C" fn(Opaque) -> *const [u8; 64],
        spdk_nvme_ctrlr_get_first_active_ns: unsafe extern "C" fn(Opaque) -> u32,
        spdk_nvme_ctrlr_get_next_active_ns: unsafe extern "C" fn(Opaque, u32) -> u32,
        spdk_nvme_ctrlr_get_ns: unsafe extern "C" fn(Opaque, u32) -> Opaque,
        spdk_nvme_ctrlr_get_pci_device: unsafe extern "C" fn(Opaque) -> Opaque,
        spdk_nvme_ctrlr_process_admin_completions: unsafe extern "C" fn(Opaque) -> i32,
        spdk_nvme_ns_get_max_io_xfer_size: unsafe extern "C" fn(Opaque) -> u32,
        spdk_nvme_ns_get_md_size: unsafe extern "C" fn(Opaque) -> u32,
        spdk_nvme_ns_get_sector_size: unsafe extern "C" fn(Opaque) -> u32,
        spdk_nvme_ns_get_size: unsafe extern "C" fn(Opaque) -> u64,
        spdk_nvme_qpair_process_completions: unsafe extern "C" fn(Opaque, u32) -> i32,
        spdk_dma_malloc: unsafe extern "C" fn(usize, usize, *mut u64) -> Opaque,
        spdk_dma_free: unsafe extern "C" fn(Opaque),
        spdk_env_dpdk_post_init: unsafe extern "C" fn(bool) -> c_int,
        spdk_env_init: unsafe extern "C" fn(Opaque) -> c_int,
        spdk_env_opts_init: unsafe extern "C" fn(Opaque),
        spdk_mem_register: unsafe extern "C" fn(Opaque, usize) -> c_int,
        spdk_mem_unregister: unsafe extern "C" fn(Opaque, usize) -> c_int,
        spdk_pci_device_cfg_read16: unsafe extern "C" fn(Opaque, *mut u16, u32) -> c_int,
        spdk_pci_device_cfg_write16: unsafe extern "C" fn(Opaque, u16, u32) -> c_int,
        spdk_vtophys: unsafe extern "C" fn(Opaque, *mut u64) -> u64,
        rte_eal_init: unsafe extern "C" fn(c_int, *mut *mut c_char) -> c_int,
    }
    optional {
        spdk_iommu_is_enabled: unsafe extern "C" fn() -> bool,
        spdk_nvme_ns_get_csi: unsafe extern "C" fn(Opaque) -> c_int,
    }
}

impl Api {
    /// Loads the libraries, in whatever order they need.
    ///
    /// SPDK's do not name all that they depend on, so each is made global, and one that fails is
    /// tried again after the rest. Binding at once turns what would abort the daemon in mid-flight
    /// into an error here.
    pub fn load(libraries: &[PathBuf]) -> Result<Self, Error> {
        let mut handles = Vec::new();
        let mut waiting: Vec<_> = libraries.iter().collect();
        while !waiting.is_empty() {
            let tried = waiting.len();
            let mut errors = Vec::new();
            waiting.retain(|path| {
                open(path)
                    .map(|handle| handles.push(handle))
                    .map_err(|e| errors.push(e))
                    .is_err()
            });
            if waiting.len() == tried {
                bail!(
                    "cannot load SPDK: {}; name each of SPDK's and DPDK's shared libraries with --spdk-library",
                    errors.join("; ")
                );
            }
        }
        Self::resolve(&handles)
    }
}

fn open(path: &Path) -> Result<Opaque, String> {
    let name = CString::new(path.as_os_str().as_bytes())
        .ok()
        .filter(|name| !name.is_empty());
    let name = name.ok_or_else(|| format!("{path:?} is not a file name"))?;
    // SAFETY: the name is a C string, and the operator vouches for the library's initialisers.
    let handle = unsafe { libc::dlopen(name.as_ptr(), libc::RTLD_NOW | libc::RTLD_GLOBAL) };
    if !handle.is_null() {
        return Ok(handle);
    }
    // SAFETY: after a failed `dlopen`, `dlerror` gives this thread a C string.
    let cause = unsafe { CStr::from_ptr(libc::dlerror()) }.to_string_lossy();
    let path = path.to_string_lossy();
    Err(if cause.starts_with(&*path) {
        cause.into()
    } else {
        format!("{path}: {cause}")
    })
}

fn find(handles: &[Opaque], name: &str) -> Option<Opaque> {
    let name = CString::new(name).ok()?;
    // SAFETY: the handles are open, and the name is a C string.
    let look_up = |&handle| unsafe { libc::dlsym(handle, name.as_ptr()) };
    handles.iter().map(look_up).find(|symbol| !symbol.is_null())
}

fn require(handles: &[Opaque], name: &str) -> Result<Opaque, Error> {
    find(handles, name).ok_or_else(|| {
        Error(format!(
            "no --spdk-library has the function {name}; name libspdk_nvme, libspdk_env_dpdk and \
             librte_eal, from an SPDK configured --with-shared"
        ))
    })
}
