//! The control socket: frames of a four-byte length and a body, with descriptors alongside.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Instant;
use std::{mem, ptr};

use crate::message::{Answer, Hello, MAX_MESSAGE, Role};

/// The most descriptors that go with one frame.
const MAX_DESCRIPTORS: usize = 64;

/// Room for the descriptors and their header, aligned as the header must be.
type Ancillary = [u64; 4 + MAX_DESCRIPTORS / 2];

/// One end of a control connection.
#[derive(Debug)]
pub struct Channel<S = UnixStream>(pub S);

/// Connects as an operator. The frames that follow are JSON.
pub fn connect_operator(socket: &Path) -> io::Result<Channel> {
    let channel = Channel(UnixStream::connect(socket)?);
    // A stopped daemon's socket still takes connections.
    channel
        .0
        .set_read_timeout(Some(std::time::Duration::from_secs(5)))?;
    // A daemon that refuses at once may have hung up already, and its answer says why.
    let sent = channel.send(&Hello::new(Role::Operator, "").encode(), &[]);
    let (answer, _) = channel
        .receive(MAX_MESSAGE)
        .map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => {
                io::Error::new(ErrorKind::TimedOut, "the daemon does not answer")
            }
            _ => sent.err().unwrap_or(error),
        })?;
    channel.0.set_read_timeout(None)?;
    match Answer::decode(&answer)? {
        Answer::Done => Ok(channel),
        other => Err(other.into_error()),
    }
}

impl<S: AsFd> Channel<S> {
    /// Sends a frame. Never raises `SIGPIPE`.
    pub fn send(&self, body: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        assert!(descriptors.len() <= MAX_DESCRIPTORS);
        let len =
            u32::try_from(body.len()).map_err(|_| io::Error::other("a message is too long"))?;
        let frame = [&len.to_le_bytes(), body].concat();
        let mut sent = retry(|| self.send_part(&frame, descriptors))?;
        while sent < frame.len() {
            sent += retry(|| self.send_part(&frame[sent..], &[]))?;
        }
        Ok(())
    }

    /// Receives a frame of at most `limit` bytes. A closed connection gives `UnexpectedEof`.
    ///
    /// Descriptors for which this process has no room are missing from the result.
    pub fn receive(&self, limit: usize) -> io::Result<(Vec<u8>, Vec<OwnedFd>)> {
        self.receive_warily(limit, MAX_DESCRIPTORS, None)
    }

    /// The same from a peer that may stall in mid-frame. Descriptors after the first `keep` are
    /// closed as they come, and a frame that is not whole by the `deadline` gives `WouldBlock`.
    pub fn receive_warily(
        &self,
        limit: usize,
        keep: usize,
        deadline: Option<Instant>,
    ) -> io::Result<(Vec<u8>, Vec<OwnedFd>)> {
        let mut descriptors = Vec::new();
        let mut len = [0; 4];
        self.receive_exactly(&mut len, &mut descriptors, keep, deadline)?;
        let len = u32::from_le_bytes(len) as usize;
        if len > limit {
            let reason = format!("a message of {len} bytes is over the limit of {limit}");
            return Err(io::Error::new(ErrorKind::InvalidData, reason));
        }
        let mut body = vec![0; len];
        self.receive_exactly(&mut body, &mut descriptors, keep, deadline)?;
        Ok((body, descriptors))
    }

    fn receive_exactly(
        &self,
        mut buffer: &mut [u8],
        descriptors: &mut Vec<OwnedFd>,
        keep: usize,
        deadline: Option<Instant>,
    ) -> io::Result<()> {
        while !buffer.is_empty() {
            if let Some(deadline) = deadline
                && retry(|| self.poll_until(deadline))? == 0
            {
                return Err(ErrorKind::WouldBlock.into());
            }
            let received = retry(|| self.receive_part(buffer, descriptors))?;
            if received == 0 {
                return Err(io::Error::new(
                    ErrorKind::UnexpectedEof,
                    "the connection was closed",
                ));
            }
            descriptors.truncate(keep);
            buffer = &mut buffer[received..];
        }
        Ok(())
    }

    fn poll_until(&self, deadline: Instant) -> isize {
        let left = deadline.saturating_duration_since(Instant::now());
        let mut wanted = libc::pollfd {
            fd: self.0.as_fd().as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        // SAFETY: the one entry is live.
        unsafe {
            libc::poll(
                &mut wanted,
                1,
                left.as_millis().try_into().unwrap_or(i32::MAX),
            ) as isize
        }
    }

    fn send_part(&self, bytes: &[u8], descriptors: &[BorrowedFd<'_>]) -> isize {
        let mut part = libc::iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        };
        let mut ancillary: Ancillary = [0; _];
        // SAFETY: zero is a valid `msghdr`. Its pointers outlive the call, `ancillary` has room for
        // `MAX_DESCRIPTORS`, and a `BorrowedFd` is laid out as a `RawFd`.
        unsafe {
            let mut message: libc::msghdr = mem::zeroed();
            message.msg_iov = &mut part;
            message.msg_iovlen = 1;
            if !descriptors.is_empty() {
                let len = size_of_val(descriptors);
                message.msg_control = ancillary.as_mut_ptr().cast();
                message.msg_controllen = libc::CMSG_SPACE(len as u32) as _;
                let header = libc::CMSG_FIRSTHDR(&message);
                (*header).cmsg_level = libc::SOL_SOCKET;
                (*header).cmsg_type = libc::SCM_RIGHTS;
                (*header).cmsg_len = libc::CMSG_LEN(len as u32) as _;
                ptr::copy_nonoverlapping(descriptors.as_ptr().cast(), libc::CMSG_DATA(header), len);
            }
            libc::sendmsg(self.0.as_fd().as_raw_fd(), &message, libc::MSG_NOSIGNAL)
        }
    }

    fn receive_part(&self, buffer: &mut [u8], descriptors: &mut Vec<OwnedFd>) -> isize {
        let mut part = libc::iovec {
            iov_base: buffer.as_mut_ptr().cast(),
            iov_len: buffer.len(),
        };
        let mut ancillary: Ancillary = [0; _];
        // SAFETY: zero is a valid `msghdr`, and its pointers outlive the call. The kernel lays out
        // the headers that are walked, and the descriptors in them are new and so ours alone.
        unsafe {
            let mut message: libc::msghdr = mem::zeroed();
            message.msg_iov = &mut part;
            message.msg_iovlen = 1;
            message.msg_control = ancillary.as_mut_ptr().cast();
            message.msg_controllen = size_of::<Ancillary>() as _;
            let received = libc::recvmsg(
                self.0.as_fd().as_raw_fd(),
                &mut message,
                libc::MSG_CMSG_CLOEXEC,
            );
            let mut header = if received < 0 {
                ptr::null_mut()
            } else {
                libc::CMSG_FIRSTHDR(&message)
            };
            while !header.is_null() {
                if ((*header).cmsg_level, (*header).cmsg_type)
                    == (libc::SOL_SOCKET, libc::SCM_RIGHTS)
                {
                    let count = ((*header).cmsg_len as usize - libc::CMSG_LEN(0) as usize)
                        / size_of::<RawFd>();
                    let first = libc::CMSG_DATA(header).cast::<RawFd>();
                    descriptors.extend(
                        (0..count)
                            .map(|index| OwnedFd::from_raw_fd(first.add(index).read_unaligned())),
                    );
                }
                header = libc::CMSG_NXTHDR(&message, header);
            }
            received
        }
    }
}

fn retry(mut call: impl FnMut() -> isize) -> io::Result<usize> {
    loop {
        match usize::try_from(call()).map_err(|_| io::Error::last_os_error()) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}
