//! The three applications of Smith, Acharya, Yang and Zhu, *Exploiting Result Equivalence in Caching
//! Dynamic Web Content*, and generated requests for them.

use std::net::SocketAddr;
use std::sync::Arc;

use fastrand::Rng;

use crate::{Message, Mock, Wire};

/// Draws rank `n` in proportion to 1/n. Ranks begin at 0.
pub struct Zipf(Vec<f64>);

impl Zipf {
    pub fn new(ranks: usize) -> Self {
        let mut sum = 0.0;
        Self(
            (1..=ranks)
                .map(|rank| {
                    sum += 1.0 / rank as f64;
                    sum
                })
                .collect(),
        )
    }

    pub fn draw(&self, random: &mut Rng) -> usize {
        let drawn = random.f64() * self.0.last().unwrap();
        self.0.partition_point(|&sum| sum < drawn)
    }
}

/// A cacheable page with this `equivalent_result`.
pub fn with_rule(rule: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    Message::response(
        &format!("200 OK\r\nCache-Control: max-age=3600, equivalent_result='{rule}'"),
        body,
    )
}

/// The numbers in a request's query, or in a page.
fn numbers(text: &str) -> Vec<f64> {
    text.split(['?', '&', '=', ',', ' ']).filter_map(|word| word.parse().ok()).collect()
}

/// One forecast for each county, asked for by zip code.
pub struct Weather {
    county_of: Arc<[usize]>,
    pub origin: Mock,
}

impl Weather {
    /// With `has_rules` false it is an ordinary site.
    pub fn start(zip_codes: usize, counties: usize, has_rules: bool) -> Self {
        let mut random = Rng::with_seed(1);
        let county_of: Arc<[usize]> = (0..zip_codes).map(|_| random.usize(..counties)).collect();
        let mut rules = vec![Vec::new(); counties];
        (0..zip_codes).for_each(|zip| rules[county_of[zip]].push(format!("zip={zip:05}")));
        let counties = county_of.clone();
        let origin = Mock::serving(move |request| {
            let county = counties[numbers(request.target())[0] as usize];
            let page = county.to_string();
            if has_rules { with_rule(&rules[county].join("|"), page) } else { crate::ok(page) }
        });
        Self { county_of, origin }
    }

    /// Sends the requests to the `fronts` by turns, checks every answer, and gives the origin's fetches.
    pub fn fetches(&self, fronts: &[SocketAddr], requests: usize) -> usize {
        let zipf = Zipf::new(self.county_of.len());
        let mut random = Rng::with_seed(2);
        let mut clients: Vec<Wire> = fronts.iter().copied().map(Wire::connect).collect();
        let before = self.origin.requests().len();
        for turn in 0..requests {
            let zip = zipf.draw(&mut random);
            let page = clients[turn % fronts.len()].get(&format!("/weather?zip={zip:05}"));
            assert_eq!(page.text(), self.county_of[zip].to_string());
        }
        self.origin.requests().len() - before
    }
}

/// Eleven buttons, and the rest of the image as a twelfth region.
pub struct ImageMap {
    pub origin: Mock,
}

impl ImageMap {
    const BUTTONS: u32 = 11;
    const PITCH: u32 = 50;
    const BUTTON_WIDTH: u32 = 40;
    const HEIGHT: u32 = 300;
    const BUTTON_ROWS: std::ops::Range<u32> = 100..140;

    pub fn start() -> Self {
        let origin = Mock::serving(|request| {
            let [x, y] = numbers(request.target())[..] else { panic!("no click") };
            let button = Self::button(x as u32, y as u32);
            with_rule(&button.map_or_else(Self::background, Self::region), format!("{button:?}"))
        });
        Self { origin }
    }

    /// Clicks all over it, and gives the origin's fetches.
    pub fn fetches(&self, front: SocketAddr, clicks: usize) -> usize {
        let mut client = Wire::connect(front);
        let mut random = Rng::with_seed(3);
        for _ in 0..clicks {
            let x = random.u32(..Self::BUTTONS * Self::PITCH);
            let y = random.u32(..Self::HEIGHT);
            assert_eq!(
                client.get(&format!("/countdown?{x},{y}")).text(),
                format!("{:?}", Self::button(x, y))
            );
        }
        self.origin.requests().len()
    }

    fn button(x: u32, y: u32) -> Option<u32> {
        (Self::BUTTON_ROWS.contains(&y) && x % Self::PITCH < Self::BUTTON_WIDTH)
            .then_some(x / Self::PITCH)
    }

    fn region(button: u32) -> String {
        let left = button * Self::PITCH;
        let rows = Self::BUTTON_ROWS;
        format!("x=[{left},{}]&&y=[{},{}]", left + Self::BUTTON_WIDTH - 1, rows.start, rows.end - 1)
    }

    fn background() -> String {
        let gap = |button| {
            format!(
                "x=[{},{}]",
                button * Self::PITCH + Self::BUTTON_WIDTH,
                (button + 1) * Self::PITCH - 1
            )
        };
        let (gaps, rows): (Vec<_>, _) = ((0..Self::BUTTONS).map(gap).collect(), Self::BUTTON_ROWS);
        format!("y=[0,{}]|y=[{},{}]|{}", rows.start - 1, rows.end, Self::HEIGHT, gaps.join("|"))
    }
}

/// Maps drawn around a centre. One serves for another whose centre and size differ by no more than
/// the tolerance, as a share of its size.
pub struct Maps {
    tolerance: f64,
    pub origin: Mock,
}

impl Maps {
    const PLACES: usize = 300;

    pub fn start(tolerance: f64) -> Self {
        let origin = Mock::serving(move |request| {
            let [lat, lon, ht, wd] = numbers(request.target())[..] else { panic!("no map") };
            let near = |name, value: f64, size: f64| {
                format!("{name}=[{},{}]", value - size * tolerance, value + size * tolerance)
            };
            let tests = [
                near("lat", lat, ht),
                near("lon", lon, wd),
                near("ht", ht, ht),
                near("wd", wd, wd),
            ];
            with_rule(&tests.join("&&"), request.target())
        });
        Self { tolerance, origin }
    }

    /// Visitors pick a place by Zipf's law and one of four scales. One in five takes the view as it
    /// is, and the others move it by up to a quarter of its size and resize it by up to a tenth.
    pub fn fetches(&self, front: SocketAddr, requests: usize) -> usize {
        let mut client = Wire::connect(front);
        let zipf = Zipf::new(Self::PLACES);
        let mut random = Rng::with_seed(4);
        for _ in 0..requests {
            let mut place = Rng::with_seed(zipf.draw(&mut random) as u64);
            let size = f64::from(1 << random.u8(..4));
            let moves = f64::from(random.u8(..5) > 0);
            let mut by_up_to = |share: f64| moves * size * share * (2.0 * random.f64() - 1.0);
            let lat = place.f64() * 120.0 - 60.0 + by_up_to(0.25);
            let lon = place.f64() * 340.0 - 170.0 + by_up_to(0.25);
            let size = size + by_up_to(0.1);
            let target = format!("/draw_map?lat={lat:.4}&lon={lon:.4}&ht={size:.4}&wd={size:.4}");
            let asked = numbers(&target);
            let drawn = numbers(&client.get(&target).text());
            let error = (0..4).map(|index| (asked[index] - drawn[index]).abs()).fold(0.0, f64::max);
            assert!(error <= drawn[2] * self.tolerance + 1e-9, "{drawn:?} for {asked:?}");
        }
        self.origin.requests().len()
    }
}
