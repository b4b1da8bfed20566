//! Testing an SPDK of your own. The one that `prepare` unpacks is too old for PCIe.

use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::{env, fs};

use crate::{Guest, Linux, OWN_SPDK, PCI_ADDRESS};

/// A second controller, which SPDK could take and must leave alone.
pub const BYSTANDER: &str = "0000:00:11.0";

/// The directories of libraries that `FRCACHE_SPDK_DIRS` lists.
pub fn own_spdk() -> Option<Vec<PathBuf>> {
    Some(env::split_paths(&env::var_os(OWN_SPDK)?).collect())
}

/// If there is such an SPDK, runs the calling test again in guests whose controller is ready for it.
/// `DRIVER` is `vfio-pci` in the first and `uio_pci_generic` in the second.
pub fn again_with_own_spdk_over_pcie(programs: &[PathBuf]) {
    let Some(dirs) = own_spdk() else { return };
    let paths = dirs
        .iter()
        .flat_map(|dir| fs::read_dir(dir).unwrap())
        .map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = paths
        .filter(|path| path.is_file() && path.to_string_lossy().contains(".so"))
        .collect();
    files.extend_from_slice(programs);
    files.push(env::current_exe().unwrap());

    let iommu = ["-device", "intel-iommu,caching-mode=on,aw-bits=48"];
    for (driver, iommu) in [("vfio-pci", &iommu[..]), ("uio_pci_generic", &[])] {
        let bystander = ["-device", "nvme,addr=11.0,serial=bystander"];
        let mut guest = Guest::boot(Linux::V6_1, &files, &[iommu, &bystander].concat()).unwrap();
        guest.run("echo 128 >/proc/sys/vm/nr_hugepages && mkdir /dev/huge && mount -t hugetlbfs huge /dev/huge");
        guest.run(&format!(
            "hand_over {PCI_ADDRESS} {driver} && hand_over {BYSTANDER} {driver}"
        ));
        guest.run_this_test(&format!("DRIVER={driver} OPENSSL_CONF=/dev/null"));
    }
}

/// In a guest, switches the controller's registers off, so that it never hears of a command.
pub fn deafen_controller() {
    const COMMAND_REGISTER: u64 = 4;
    const BUS_MASTER_ALONE: u8 = 4;
    assert!(crate::is_inside());
    let path = format!("/sys/bus/pci/devices/{PCI_ADDRESS}/config");
    let config = fs::File::options().write(true).open(path).unwrap();
    config
        .write_all_at(&[BUS_MASTER_ALONE], COMMAND_REGISTER)
        .unwrap();
}
