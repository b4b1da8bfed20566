//! Starting DPDK under SPDK, once for the process, with PCI shut off but for the one device.

use std::ffi::{CString, c_char, c_int};
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::{fs, io, ptr};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::api::Api;
use crate::{Error, bail};

/// DPDK's heap when there is no PCI device and so no need of huge pages. It is touched only as used.
const HEAP_MEGABYTES: c_int = 512;
const BASE_ADDRESS: u64 = 0x2000_0000_0000;

/// The PCI address that DPDK was started for, and how that went. It cannot be started twice.
static STARTED: Mutex<Option<Start>> = Mutex::new(None);
type Start = (Option<String>, Result<(), Error>);

/// `struct spdk_env_opts` of current releases, with room for a larger one.
#[repr(C)]
struct Options {
    name: *const c_char,
    core_mask: *const c_char,
    lcore_map: *const c_char,
    shm_id: c_int,
    _channels_and_main_core: [c_int; 2],
    mem_size: c_int,
    no_pci: bool,
    _huge_page_files: [bool; 2],
    no_huge: bool,
    _pci_lists_and_iova_mode: [usize; 5],
    base_virtaddr: u64,
    env_context: *const c_char,
    _vf_token: usize,
    opts_size: usize,
    _room: [usize; 64],
}

/// Starts DPDK, unless it runs already. It will see no PCI device but `pci`.
pub(crate) fn start(api: &Api, pci: Option<&str>) -> Result<(), Error> {
    let mut started = STARTED.lock().unwrap_or_else(PoisonError::into_inner);
    let (first, outcome) =
        started.get_or_insert_with(|| (pci.map(Into::into), initialise(api, pci)));
    if pci.is_some() && first.as_deref() != pci {
        bail!("SPDK was started for another device; restart the process");
    }
    outcome.clone()
}

/// Refuses, before SPDK sees it, anything but an NVMe controller that the kernel has given up.
pub(crate) fn check_pci(address: &str) -> Result<(), Error> {
    let device = Path::new("/sys/bus/pci/devices").join(address);
    match fs::read_to_string(device.join("class")) {
        Ok(class) if class.trim() == "0x010802" => {}
        Ok(_) => bail!("the PCI device is not an NVMe controller; see lspci"),
        Err(_) => bail!("there is no PCI device at {address}; see lspci"),
    }
    let driver = fs::read_link(device.join("driver")).unwrap_or_default();
    match driver
        .file_name()
        .and_then(|name| name.to_str())
        .unwrap_or("no driver")
    {
        "vfio-pci" | "uio_pci_generic" | "igb_uio" => Ok(()),
        other => {
            bail!("the controller is bound to {other}; if nothing uses it, bind it to vfio-pci")
        }
    }
}

fn initialise(api: &Api, pci: Option<&str>) -> Result<(), Error> {
    let this_thread = Pid::from_raw(0);
    let allowed =
        sched_getaffinity(this_thread).map_err(|e| Error(format!("sched_getaffinity: {e}")))?;
    let cpu = (0..CpuSet::count())
        .find(|&cpu| allowed.is_set(cpu) == Ok(true))
        .unwrap_or(0);
    let cores = format!("0@{cpu}");

    let code = match (default_options(api), pci) {
        (Some(options), _) => initialise_through_spdk(api, options, &cores, pci),
        (None, None) => initialise_through_dpdk(api, &cores),
        (None, Some(_)) => {
            bail!("this release of SPDK is too old or too new for PCIe; 26.05 works")
        }
    };
    // DPDK pins its caller, which has no need to share a worker's core.
    _ = sched_setaffinity(this_thread, &allowed);
    if code < 0 {
        let needs = if pci.is_some() {
            "free huge pages on a mounted hugetlbfs, and "
        } else {
            ""
        };
        bail!(
            "SPDK did not start ({}); it needs {needs}an openssl.cnf, and has said more on standard error",
            io::Error::from_raw_os_error(-code)
        );
    }
    Ok(())
}

/// SPDK's defaults, if they lie where [`Options`] expects them.
fn default_options(api: &Api) -> Option<Options> {
    // SAFETY: zero is valid for every field.
    let mut options: Options = unsafe { std::mem::zeroed() };
    options.opts_size = std::mem::offset_of!(Options, _room);
    // SAFETY: it fills in its own structure, which in every release is far smaller than ours.
    unsafe { (api.spdk_env_opts_init)((&raw mut options).cast()) };
    let known = (options.shm_id, options.mem_size, options.base_virtaddr) == (-1, -1, BASE_ADDRESS);
    known.then_some(options)
}

/// DPDK keeps pointers into its arguments, so these are never freed.
fn lasting(text: &str) -> *mut c_char {
    CString::new(text)
        .expect("our own arguments hold no NUL")
        .into_raw()
}

fn initialise_through_spdk(
    api: &Api,
    mut options: Options,
    cores: &str,
    pci: Option<&str>,
) -> c_int {
    options.name = c"frcached".as_ptr();
    options.core_mask = ptr::null();
    options.lcore_map = lasting(cores);
    match pci {
        Some(address) => options.env_context = lasting(&format!("--allow={address}")),
        None => (options.no_pci, options.no_huge, options.mem_size) = (true, true, HEAP_MEGABYTES),
    }
    // SAFETY: the layout was checked, and the strings live for ever.
    unsafe { (api.spdk_env_init)((&raw mut options).cast()) }
}

/// For releases whose options are laid out otherwise: DPDK's command line needs no layout.
fn initialise_through_dpdk(api: &Api, cores: &str) -> c_int {
    let line = format!(
        "frcached --lcores={cores} --no-pci --no-huge --no-shconf -m {HEAP_MEGABYTES} \
         --iova-mode=va --base-virtaddr={BASE_ADDRESS:#x} --log-level=lib.eal:4"
    );
    let arguments = line
        .split(' ')
        .map(lasting)
        .chain([ptr::null_mut()])
        .collect::<Vec<_>>()
        .leak();
    // SAFETY: the arguments are C strings that live for ever, and these are the first calls of each.
    unsafe {
        if (api.rte_eal_init)(arguments.len() as c_int - 1, arguments.as_mut_ptr()) < 0 {
            return -libc::EINVAL;
        }
        (api.spdk_env_dpdk_post_init)(true)
    }
}
