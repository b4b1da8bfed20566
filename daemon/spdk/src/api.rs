//! The functions of SPDK and DPDK that frcache calls, found in the operator's libraries.

use std::ffi::{c_char, c_int, c_void};

use crate::Error;
use crate::libraries::Libraries;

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
            pub fn resolve(libraries: &Libraries) -> Result<Self, Error> {
                // SAFETY: each type is that of the C function of the same name.
                unsafe {
                    Ok(Self {
                        $($name: std::mem::transmute::<Opaque, $type>(libraries.require(stringify!($name))?),)*
                        $($optional: libraries.find(stringify!($optional))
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
        spdk_nvme_ctrlr_register_aer_callback: unsafe extern "C" fn(Opaque, CommandCallback, Opaque),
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
