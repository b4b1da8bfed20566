use frcache_policy::{Knobs, Replacement, Sharing};

#[test]
fn policies_are_found_by_name_however_it_is_written() {
    for sharing in Sharing::ALL {
        assert_eq!(sharing.to_string().to_uppercase().parse(), Ok(sharing));
    }
    for replacement in Replacement::ALL {
        assert_eq!(replacement.name().replace('-', "").parse(), Ok(replacement));
    }
    assert_eq!(" Max_Min ".parse(), Ok(Sharing::MaxMin));
    assert_eq!(
        "arc".parse::<Replacement>().unwrap_err().to_string(),
        "unknown replacement policy \"arc\": choose one of lru, lfu, slru, s3-fifo, life, lfu-f"
    );
}

#[test]
fn a_knob_is_set_by_name_and_only_within_its_range() {
    let mut knobs = Knobs::default();
    knobs.set("Flash-Latency-Ratio", 80.0).unwrap();
    assert_eq!(knobs.flash_latency_ratio, 80.0);
    assert_eq!(
        knobs.set("sigma", 1.5).unwrap_err().to_string(),
        "sigma must be from 0 to 1, not 1.5"
    );
    assert!(
        knobs
            .set("sigmma", 1.0)
            .unwrap_err()
            .to_string()
            .contains("choose one of sigma, ")
    );
    for name in Knobs::NAMES {
        assert!(knobs.set(name, f64::NAN).is_err());
        knobs.set(name, knobs.get(name).unwrap()).unwrap();
    }
}
