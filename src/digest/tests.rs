use std::ops::Range;

use super::*;
use crate::url::tests::numbered_key;

/// The paper's example: 30% of the objects get 70% of the requests.
pub(crate) fn holdings(numbers: Range<u32>) -> Vec<Holding> {
    let requests = |number| if number % 10 < 3 { 49 } else { 9 };
    numbers
        .map(|number| Holding { key: numbered_key(number), requests: requests(number) })
        .collect()
}

fn false_positive_percent(digest: &Digest) -> f64 {
    let absent = 10_000_000..12_000_000;
    let wrong = absent.clone().filter(|&number| digest.lookup(numbered_key(number)).is_some());
    100.0 * wrong.count() as f64 / absent.len() as f64
}

#[test]
fn table_a1_reproduces() {
    // Bits an object; a plain filter's weight and rate; the weighted one's two weights and rate.
    let table = [
        [2.0, 1.386294361, 0.382546379, 3.097643751, 0.652858908, 0.272579682],
        [3.0, 2.079441542, 0.236606212, 3.790790932, 1.346006089, 0.168591443],
        [4.0, 2.772588722, 0.146341732, 4.483938112, 2.039153269, 0.10427437],
        [5.0, 3.465735903, 0.09051285, 5.177085293, 2.73230045, 0.064494046],
        [6.0, 4.158883083, 0.0559825, 5.870232473, 3.425447631, 0.039889783],
        [7.0, 4.852030264, 0.034625363, 6.563379654, 4.118594811, 0.024671964],
        [8.0, 5.545177444, 0.021415902, 7.256526834, 4.811741992, 0.015259692],
        [9.0, 6.238324625, 0.013245807, 7.949674015, 5.504889172, 0.00943817],
        [10.0, 6.931471806, 0.008192576, 8.642821195, 6.198036353, 0.00583754],
        [11.0, 7.624618986, 0.005067136, 9.335968376, 6.891183533, 0.003610538],
        [12.0, 8.317766167, 0.00313404, 10.02911556, 7.584330714, 0.00223313],
        [13.0, 9.010913347, 0.001938414, 10.72226274, 8.277477894, 0.001381198],
        [14.0, 9.704060528, 0.001198916, 11.41540992, 8.970625075, 0.000854276],
        [15.0, 10.39720771, 0.000741533, 12.1085571, 9.663772256, 0.000528372],
        [16.0, 11.09035489, 0.000458641, 12.80170428, 10.35691944, 0.0003268],
        [17.0, 11.78350207, 0.000283671, 13.49485146, 11.05006662, 0.000202127],
        [18.0, 12.47664925, 0.000175451, 14.18799864, 11.7432138, 0.000125016],
        [19.0, 13.16979643, 0.000108517, 14.88114582, 12.43636098, 7.73229E-05],
        [20.0, 13.86294361, 6.71183E-05, 15.574293, 13.12950816, 4.78245E-05],
    ];
    let plain = [ClassShare { objects: 1.0, requests: 1.0 }];
    let weighted =
        [ClassShare { objects: 0.3, requests: 0.7 }, ClassShare { objects: 0.7, requests: 0.3 }];
    for [bits, printed @ ..] in table {
        let mut computed = Vec::new();
        for classes in [&plain[..], &weighted] {
            let weights = optimal_weights(bits, classes);
            computed.extend(&weights);
            computed.push(predicted_false_positives(bits, classes, &weights));
        }
        for (computed, printed) in computed.iter().zip(printed) {
            assert!((computed / printed - 1.0).abs() < 1e-5, "{bits} bits: {computed} {printed}");
        }
    }
}

#[test]
fn the_measured_error_rates_are_the_documented_ones() {
    let held = holdings(0..200_000);
    let digest = DigestBuilder::default().build(&held);
    assert_eq!(digest.weights(), [10, 13]);

    let (hot, cold): (Vec<&Holding>, Vec<_>) = held.iter().partition(|it| it.requests == 49);
    assert!(hot.iter().all(|it| digest.lookup(it.key) > Some(Rank::LOWEST)));
    assert!(cold.iter().all(|it| digest.lookup(it.key).is_some()));
    let promoted = cold.iter().filter(|it| digest.lookup(it.key) > Some(Rank::LOWEST)).count();
    let promoted = 100.0 * promoted as f64 / cold.len() as f64;
    let wrong = false_positive_percent(&digest);
    println!("false positives {wrong:.4}%, cold objects read as hot {promoted:.1}%");
    assert!((0.080..0.092).contains(&wrong), "{wrong}");
    assert!((11.5..12.5).contains(&promoted), "{promoted}");
}

#[test]
fn very_skewed_traffic_does_not_starve_the_cold_class() {
    let mut held = holdings(0..100_000);
    held.iter_mut().filter(|it| it.requests == 49).for_each(|it| it.requests = 1_000_000);
    let wrong = false_positive_percent(&DigestBuilder::default().build(&held));
    assert!(wrong < 0.1, "{wrong}");
}

#[test]
fn any_contents_make_a_digest_that_survives_encoding() {
    let mut random = fastrand::Rng::with_seed(1);
    for bits in [0, 4, 5, 16, 255] {
        let mut builder = DigestBuilder::new(bits);
        let mut last = builder.build(&[]);
        for _ in 0..100 {
            let mut held = holdings(0..random.u32(..700));
            held.iter_mut().for_each(|it| it.requests = random.u32(..) >> random.u32(..32));
            held.iter_mut().skip(random.usize(..700)).for_each(|it| it.requests = 0);
            let digest = builder.build(&held);
            assert!(held.iter().all(|it| digest.lookup(it.key).is_some()));
            assert_eq!(Digest::decode(&digest.encode()).as_ref(), Ok(&digest));
            if let Some(changes) = digest.encode_changes(&last) {
                assert_eq!(last.with_changes(&changes).as_ref(), Ok(&digest));
            }
            last = digest;
        }
    }
}

#[test]
fn bytes_that_describe_no_digest_are_refused() {
    for after_count in
        [&[][..], &[0, 9], &[1, 10], &[1, 0, 9], &[1, 65, 9], &[0x81, 5, 9], &[2, 10, 10, 9]]
    {
        assert_eq!(Digest::decode(&[&[0; 4], after_count].concat()), Err(DecodeError));
    }
    let one_byte = Digest::decode(&[0, 0, 0, 0, 1, 10, 0]).unwrap();
    for gaps in [&[8][..], &[7, 0], &[0x80], &[0xff; 6]] {
        assert_eq!(one_byte.with_changes(&[&[0; 4], gaps].concat()), Err(DecodeError));
    }
}
