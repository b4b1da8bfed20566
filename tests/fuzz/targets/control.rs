//! Any bytes on a control socket are refused, or are messages that survive being sent again.

#![no_main]

use std::fmt::Debug;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;

use frcache_operator::Request;
use frcache_wire::control::Channel;
use frcache_wire::message::{Answer, Call, Hello, MAX_MESSAGE};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // An encoder cuts longer texts short.
    let input = &input[..input.len().min(MAX_MESSAGE / 2)];
    decode(input);

    let (mut peer, socket) = UnixStream::pair().unwrap();
    peer.write_all(input).unwrap();
    drop(peer);
    let mut framed = 0;
    while let Ok((body, _)) = Channel(&socket).receive(MAX_MESSAGE) {
        assert_eq!(body, input[framed + 4..][..body.len()]);
        framed += 4 + body.len();
        decode(&body);
    }
});

fn decode(body: &[u8]) {
    survives(body, Hello::decode, Hello::encode);
    survives(body, Call::decode, Call::encode);
    survives(body, Answer::decode, Answer::encode);
    if let Ok(request) = serde_json::from_slice::<Request>(body) {
        serde_json::from_slice::<Request>(&serde_json::to_vec(&request).unwrap()).unwrap();
    }
}

fn survives<T: Debug + PartialEq>(
    body: &[u8],
    decode: fn(&[u8]) -> io::Result<T>,
    encode: fn(&T) -> Vec<u8>,
) {
    if let Ok(message) = decode(body) {
        assert_eq!(decode(&encode(&message)).unwrap(), message);
    }
}
