//! One attached controller, and the thread that keeps it alive.
//!
//! SPDK waits without limit on a controller that has stopped answering. So attaching and detaching
//! happen on a thread that can be left behind, and a lost controller is never called again: what
//! SPDK holds for it is leaked.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError, Weak};
use std::time::Duration;
use std::{io, iter, ptr, thread};

use crate::api::{Api, Opaque};
use crate::libraries::Libraries;
use crate::transport_id::{Address, MAX_NQN_BYTES};
use crate::{Error, Mapping, TransportId, bail, environment};

/// How often the admin queue is polled, which is what sends keep-alives.
const ADMIN_PERIOD: Duration = Duration::from_millis(200);
/// The time that DPDK and a controller's reset may take, beyond a command's timeout.
const START_TIME: Duration = Duration::from_secs(20);
/// Where `struct spdk_nvme_ctrlr_opts` has had `hostnqn` since 19.10.
const HOST_NQN_OFFSET: usize = 28;

/// Two threads must not probe or detach at once.
static ATTACHING: Mutex<()> = Mutex::new(());

/// The namespace in use.
#[derive(Clone, Debug)]
pub struct Namespace {
    /// The controller's model.
    pub model: String,
    /// The id that commands carry.
    pub id: u32,
    /// The capacity.
    pub bytes: u64,
    /// The size of a logical block.
    pub sector_bytes: u32,
    /// The most that one command moves.
    pub max_transfer_bytes: u32,
}

/// What the admin thread and the queue pairs share.
pub(crate) struct Link {
    pub api: Api,
    pub raw: Opaque,
    /// Null over TCP. Asking for it takes SPDK's lock, which a thread that is stuck may hold.
    pci_device: Opaque,
    /// Queue pairs are kept for the next user, since a TCP target refuses the number of one that
    /// was freed until it has noticed.
    spare_pairs: Mutex<Vec<Opaque>>,
    lost: AtomicBool,
    silenced: Once,
}

// SAFETY: SPDK guards a controller with its own lock.
unsafe impl Send for Link {}
// SAFETY: as above.
unsafe impl Sync for Link {}

/// An NVMe controller that SPDK drives for this process.
pub struct Controller {
    pub(crate) link: Arc<Link>,
    pub(crate) id: TransportId,
    pub(crate) mappings: Mutex<Vec<Weak<Mapping>>>,
    namespace: Namespace,
    _admin: Admin,
    _claim: UnixDatagram,
}

/// Dropping this stops the admin thread, and waits a while for it to detach.
struct Admin {
    stop: Sender<()>,
    reports: Mutex<Receiver<Result<Arc<Link>, Error>>>,
    patience: Duration,
}

impl Controller {
    /// Loads SPDK from `libraries`, files or directories, and attaches the controller `id` and no other.
    pub fn attach(id: &TransportId, libraries: &[PathBuf]) -> Result<Arc<Self>, Error> {
        if let Address::Pcie(address) = &id.address {
            environment::check_pci(address)?;
        }
        let api = Api::resolve(&Libraries::load(libraries)?)?;
        let claim = claim(id)?;
        let (link, admin) = Admin::start(api, id)?;
        let namespace = link.namespace(id.namespace)?;
        let mappings = Mutex::default();
        Ok(Arc::new(Self {
            link,
            id: id.clone(),
            mappings,
            namespace,
            _admin: admin,
            _claim: claim,
        }))
    }

    /// The namespace that the transport id chose.
    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    /// Whether a command's buffer may be any memory, with no need of a [`Mapping`] or a
    /// [`DmaBuffer`](crate::DmaBuffer).
    pub fn reaches_all_memory(&self) -> bool {
        matches!(self.id.address, Address::Tcp { .. }) && !self.id.bounce
    }
}

/// Keeps other daemons of this host away, with a socket name that the kernel frees when we die.
/// Over PCIe one process has the whole controller; over TCP each namespace is claimed alone.
fn claim(id: &TransportId) -> Result<UnixDatagram, Error> {
    let namespace = if matches!(id.address, Address::Tcp { .. }) {
        id.namespace.unwrap_or(1)
    } else {
        0
    };
    // FNV-1a, because the name is short and every release must arrive at the same one.
    let hash = id
        .for_spdk()
        .as_bytes()
        .iter()
        .fold(0xcbf2_9ce4_8422_2325_u64, |hash, &byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        });
    SocketAddr::from_abstract_name(format!("frcache-spdk-{hash:016x}-{namespace}"))
        .and_then(|name| UnixDatagram::bind_addr(&name))
        .map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => Error("another daemon has it; stop that one first".into()),
            _ => Error(format!("cannot claim it: {error}")),
        })
}

impl Admin {
    fn start(api: Api, id: &TransportId) -> Result<(Arc<Link>, Self), Error> {
        let (stop, stopped) = mpsc::channel();
        let (report, reports) = mpsc::channel();
        let patience = id.timeout;
        let id = id.clone();
        let run = move || match Link::attach(api, &id) {
            Ok(link) => {
                _ = report.send(Ok(Arc::clone(&link)));
                link.tend(&stopped);
            }
            Err(error) => _ = report.send(Err(error)),
        };
        let thread = thread::Builder::new().name("spdk-admin".into());
        thread
            .spawn(run)
            .map_err(|error| Error(format!("cannot start a thread: {error}")))?;
        match reports.recv_timeout(START_TIME + patience) {
            Ok(link) => Ok((
                link?,
                Self {
                    stop,
                    reports: Mutex::new(reports),
                    patience,
                },
            )),
            Err(_) => bail!(
                "the controller did not answer in {} s",
                (START_TIME + patience).as_secs()
            ),
        }
    }
}

impl Drop for Admin {
    fn drop(&mut self) {
        _ = self.stop.send(());
        // The channel closes when the thread ends.
        let reports = self
            .reports
            .get_mut()
            .unwrap_or_else(PoisonError::into_inner);
        _ = reports.recv_timeout(self.patience);
    }
}

struct Probe<'a> {
    api: Api,
    wanted: Opaque,
    host_nqn: Option<&'a str>,
    attached: Opaque,
}

unsafe extern "C" fn on_probe(probe: Opaque, id: Opaque, options: Opaque) -> bool {
    // SAFETY: SPDK hands back the `Probe` of `Link::attach`, with an id and options of its own, in
    // which the host's name has room for the longest NQN and a NUL.
    unsafe {
        let probe = &*probe.cast::<Probe<'_>>();
        if let Some(name) = probe.host_nqn {
            let field = options.cast::<u8>().add(HOST_NQN_OFFSET);
            field.write_bytes(0, MAX_NQN_BYTES + 1);
            field.copy_from(name.as_ptr(), name.len());
        }
        (probe.api.spdk_nvme_transport_id_compare)(id, probe.wanted) == 0
    }
}

unsafe extern "C" fn on_attach(probe: Opaque, _: Opaque, controller: Opaque, _: Opaque) {
    // SAFETY: SPDK hands back the `Probe` of `Link::attach`.
    unsafe { (*probe.cast::<Probe<'_>>()).attached = controller }
}

/// A command names its namespace by a number, which after this notice may be another volume's.
unsafe extern "C" fn on_event(link: Opaque, completion: *const [u32; 4]) {
    const TYPE_AND_INFORMATION: u32 = 0xff07;
    const NAMESPACES_CHANGED: u32 = 0x0002;
    // SAFETY: SPDK hands back the link of `Link::attach`, with the NVMe completion entry.
    let (link, completion) = unsafe { (&*link.cast::<Link>(), completion.read_unaligned()) };
    if completion[0] & TYPE_AND_INFORMATION == NAMESPACES_CHANGED {
        link.lose();
    }
}

impl Link {
    fn attach(api: Api, id: &TransportId) -> Result<Arc<Self>, Error> {
        let (pci, advice) = match &id.address {
            Address::Pcie(address) => {
                (Some(address.as_str()), "check that no other process has it")
            }
            Address::Tcp { .. } => (
                None,
                "check the address, the port and subnqn, that the target admits hostnqn, and that \
                 libspdk_sock_posix is among the libraries",
            ),
        };
        environment::start(&api, pci)?;
        let _alone = ATTACHING.lock().unwrap_or_else(PoisonError::into_inner);

        // Four times the size of `struct spdk_nvme_transport_id`.
        let mut wanted = [0_u64; 320];
        let wanted = wanted.as_mut_ptr().cast();
        let mut probe = Probe {
            api,
            wanted,
            host_nqn: id.host_nqn.as_deref(),
            attached: ptr::null_mut(),
        };
        // SAFETY: the id and the probe outlive the calls, and the callbacks run within them.
        unsafe {
            if (api.spdk_nvme_transport_id_parse)(wanted, id.for_spdk().as_ptr()) != 0 {
                bail!("this SPDK does not understand the transport id");
            }
            (api.spdk_nvme_probe)(
                wanted,
                (&raw mut probe).cast(),
                on_probe,
                on_attach,
                ptr::null_mut(),
            );
        }
        if probe.attached.is_null() {
            bail!("SPDK could not attach the controller; {advice}");
        }
        let link = Arc::new(Self {
            api,
            raw: probe.attached,
            // SAFETY: the controller is attached.
            pci_device: unsafe { (api.spdk_nvme_ctrlr_get_pci_device)(probe.attached) },
            spare_pairs: Mutex::default(),
            lost: false.into(),
            silenced: Once::new(),
        });
        // SAFETY: the controller is attached. It calls back only from within calls that are made
        // through the link, which is then alive.
        unsafe {
            (api.spdk_nvme_ctrlr_register_aer_callback)(
                link.raw,
                on_event,
                Arc::as_ptr(&link) as Opaque,
            )
        };
        Ok(link)
    }

    /// Polls the admin queue until told to stop, and then detaches.
    fn tend(&self, stopped: &Receiver<()>) {
        while stopped.recv_timeout(ADMIN_PERIOD) == Err(RecvTimeoutError::Timeout) {
            // SAFETY: the controller is attached until this function ends.
            let poll = || unsafe { (self.api.spdk_nvme_ctrlr_process_admin_completions)(self.raw) };
            if !self.is_lost() && poll() < 0 {
                self.lose();
            }
        }
        if !self.is_lost() {
            let _alone = ATTACHING.lock().unwrap_or_else(PoisonError::into_inner);
            // SAFETY: every queue pair holds the `Controller`, whose end has stopped this thread.
            unsafe {
                for pair in self.spare_pairs().drain(..) {
                    (self.api.spdk_nvme_ctrlr_free_io_qpair)(pair);
                }
                (self.api.spdk_nvme_detach)(self.raw);
            }
        }
    }

    /// Has the controller make a queue pair, on a thread that can be left behind.
    pub fn allocate_pair(self: &Arc<Self>, timeout: Duration) -> Result<(), Error> {
        let (report, reported) = mpsc::channel();
        let link = Arc::clone(self);
        let allocate = move || {
            // SAFETY: the controller is attached while the caller waits, and lost if it gives up.
            // No options means the default ones.
            let attempt = |_| unsafe {
                (link.api.spdk_nvme_ctrlr_alloc_io_qpair)(link.raw, ptr::null_mut(), 0)
            };
            // SPDK gives a target half a second to accept a queue.
            let pair = (0..3).map(attempt).find(|pair| !pair.is_null());
            link.spare_pairs().extend(pair);
            _ = report.send(pair.is_some());
        };
        thread::Builder::new()
            .spawn(allocate)
            .map_err(|error| Error(format!("cannot start a thread: {error}")))?;
        match reported.recv_timeout(timeout) {
            Ok(true) => Ok(()),
            Ok(false) => bail!(
                "the controller gave no further queue pair: it is slow to answer, or has too few for so many workers"
            ),
            Err(_) => {
                self.lose();
                bail!(
                    "the controller gave no queue pair in {} s",
                    timeout.as_secs()
                )
            }
        }
    }

    pub fn spare_pairs(&self) -> MutexGuard<'_, Vec<Opaque>> {
        self.spare_pairs
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn namespace(&self, wanted: Option<u32>) -> Result<Namespace, Error> {
        let (api, raw) = (&self.api, self.raw);
        // SAFETY: the controller is attached, and only an active namespace is asked about.
        unsafe {
            let first = (api.spdk_nvme_ctrlr_get_first_active_ns)(raw);
            let next = |&id: &u32| Some((api.spdk_nvme_ctrlr_get_next_active_ns)(raw, id));
            let active: Vec<_> = iter::successors(Some(first), next)
                .take_while(|&id| id != 0)
                .collect();
            let id = match wanted {
                Some(id) if active.contains(&id) => id,
                None if active == [1] => 1,
                _ => bail!(
                    "the controller has the namespaces {active:?}; choose one of them with ns:N"
                ),
            };
            let namespace = (api.spdk_nvme_ctrlr_get_ns)(raw, id);
            let zoned = api
                .spdk_nvme_ns_get_csi
                .is_some_and(|command_set| command_set(namespace) != 0);
            if zoned || (api.spdk_nvme_ns_get_md_size)(namespace) != 0 {
                bail!(
                    "namespace {id} is zoned or has metadata; use one formatted with plain sectors"
                );
            }
            let identity = &*(api.spdk_nvme_ctrlr_get_data)(raw);
            Ok(Namespace {
                model: String::from_utf8_lossy(&identity[24..])
                    .trim_matches([' ', '\0'])
                    .into(),
                id,
                bytes: (api.spdk_nvme_ns_get_size)(namespace),
                sector_bytes: (api.spdk_nvme_ns_get_sector_size)(namespace),
                max_transfer_bytes: (api.spdk_nvme_ns_get_max_io_xfer_size)(namespace),
            })
        }
    }

    /// Once this is true, the controller writes to memory no more.
    pub fn is_lost(&self) -> bool {
        // Pairs with the store in `lose`.
        self.lost.load(Ordering::Acquire)
    }

    /// Gives the controller up, for every queue pair.
    ///
    /// Over TCP only polling touches a buffer. Over PCIe a late command still could, after its
    /// buffer has gone to another use, so the device loses its right to start a transfer.
    pub fn lose(&self) {
        const COMMAND_REGISTER: u32 = 4;
        const BUS_MASTER: u16 = 1 << 2;
        // SAFETY: the controller is attached; a lost one is never detached.
        self.silenced.call_once(|| unsafe {
            let (device, mut bits) = (self.pci_device, 0);
            if !device.is_null()
                && (self.api.spdk_pci_device_cfg_read16)(device, &mut bits, COMMAND_REGISTER) == 0
            {
                (self.api.spdk_pci_device_cfg_write16)(
                    device,
                    bits & !BUS_MASTER,
                    COMMAND_REGISTER,
                );
                // A read's answer cannot overtake the writes that the device has already sent.
                (self.api.spdk_pci_device_cfg_read16)(device, &mut bits, COMMAND_REGISTER);
            }
        });
        self.lost.store(true, Ordering::Release);
    }
}
