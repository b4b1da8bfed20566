//! The control protocol's bytes, which released clients rely on.
#![cfg(not(loom))]

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use frcache_wire::control::Channel;
use frcache_wire::geometry::Geometry;
use frcache_wire::index::Index;
use frcache_wire::lane::LaneMemory;
use frcache_wire::message::{Answer, Call, Hello, Opened, Part, Role, Welcome};
use frcache_wire::request::Handle;

#[test]
fn the_bytes_of_version_one_are_fixed() {
    let hello = Hello::new(Role::Client, "db");
    assert_eq!(hello.encode(), b"frcache\0\x01\0\x01\x02\0\0\0db");
    assert_eq!(Hello::decode(&hello.encode()).unwrap(), hello);

    let calls: [(Call, &[u8]); 7] = [
        (Call::OpenLane { notify: true }, &[1, 1]),
        (Call::CloseLane(9), &[2, 9, 0, 0, 0]),
        (Call::Open, &[3]),
        (Call::Close(Handle(9)), &[4, 9, 0, 0, 0]),
        (Call::Revalidate(Handle(9)), &[5, 9, 0, 0, 0]),
        (Call::SetReplacement("x".into()), &[6, 1, 0, 0, 0, b'x']),
        (Call::Pin(Handle(9), true), &[7, 9, 0, 0, 0, 1]),
    ];
    for (call, bytes) in calls {
        assert_eq!(call.encode(), bytes);
        assert_eq!(Call::decode(&[bytes, b"later"].concat()).unwrap(), call);
        assert!(Call::decode(&bytes[..bytes.len() - 1]).is_err());
    }

    let geometry = Geometry::new(4096, 1).unwrap();
    let welcome = Welcome {
        geometry,
        tenant: 2,
        frames: 3,
        cores: vec![4],
        parts: vec![Part::Lease, Part::Frames(0)],
    };
    let opened = Opened {
        handle: Handle(1),
        record: frcache_wire::record::RecordId(2),
        salt: 3,
        settles_in_ns: 4,
        exact_times: true,
    };
    let answers: [(Answer, &[u8]); 6] = [
        (Answer::Done, &[1]),
        (
            Answer::Refused {
                errno: 13,
                reason: "x".into(),
            },
            &[2, 13, 0, 0, 0, 1, 0, 0, 0, b'x'],
        ),
        (
            Answer::Welcome(welcome),
            &[
                3, 0, 16, 0, 0, 1, 2, 2, 0, 3, 0, 0, 0, 4, 0, 0, 0, 1, 0, 5, 0,
            ],
        ),
        (Answer::Lane(9), &[4, 9, 0, 0, 0]),
        (
            Answer::Opened(opened),
            &[
                5, 1, 0, 0, 0, 2, 0, 0, 0, 3, 0, 0, 0, 4, 0, 0, 0, 0, 0, 0, 0, 1,
            ],
        ),
        (Answer::Settles(9), &[6, 9, 0, 0, 0, 0, 0, 0, 0]),
    ];
    for (answer, bytes) in answers {
        assert_eq!(answer.encode(), bytes);
        assert_eq!(Answer::decode(&[bytes, b"later"].concat()).unwrap(), answer);
    }
}

#[test]
fn the_layouts_of_version_one_are_fixed() {
    assert_eq!(size_of::<frcache_wire::lane::Queue>(), 86_272);
    assert_eq!(LaneMemory::size(Geometry::new(4096, 1).unwrap()), 1_179_648);
    assert_eq!(Index::size(262_144), 9_438_208);
}

#[test]
fn frames_carry_descriptors_and_respect_the_limit() {
    let (near, far) = UnixStream::pair().unwrap();
    let (near, far) = (Channel(near), Channel(far));
    near.send(b"one", &[std::io::stderr().as_fd()]).unwrap();
    near.send(b"too long", &[]).unwrap();
    let (body, descriptors) = far.receive(4).unwrap();
    assert_eq!((body.as_slice(), descriptors.len()), (&b"one"[..], 1));
    assert_eq!(
        far.receive(4).unwrap_err().to_string(),
        "a message of 8 bytes is over the limit of 4"
    );
}
