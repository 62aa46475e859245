//! The nine sections of a book's page, of about 1 KB each, with their parameters and dependencies.

use std::time::Duration;

use l5_fragments::minijinja::{Value, context};
use l5_fragments::{Block, Page};

use crate::Shop;
use crate::catalogue::{Book, words};
use crate::database::Record;
use crate::visitor::Visitor;

const LIFETIME: Duration = Duration::from_secs(600);
const BESTSELLERS: [Book; 5] = [Book(0), Book(1), Book(2), Book(3), Book(4)];

/// The variants are in the order in which `--cached` takes them.
#[derive(Clone, Copy)]
pub enum Section {
    Menu,
    Footer,
    Bestsellers,
    Series,
    Details,
    Extract,
    Review,
    Greeting,
    Basket,
}

/// The sections, in the order of the page.
pub const SECTIONS: [(Section, &str); 9] = [
    (Section::Menu, "menu"),
    (Section::Greeting, "greeting"),
    (Section::Details, "details"),
    (Section::Extract, "extract"),
    (Section::Review, "review"),
    (Section::Series, "series"),
    (Section::Bestsellers, "bestsellers"),
    (Section::Basket, "basket"),
    (Section::Footer, "footer"),
];

pub struct View<'a> {
    pub shop: &'a Shop,
    pub book: Book,
    pub visitor: &'a Visitor,
}

impl View<'_> {
    pub async fn add(
        &self,
        page: &mut Page,
        (section, name): (Section, &str),
    ) -> anyhow::Result<()> {
        let records = self.records(section);
        let render = async {
            let context = self.context(section, self.shop.database.read(&records).await?);
            anyhow::Ok(self.shop.monitor.render(&format!("{name}.html"), context)?)
        };
        if section as u8 >= self.shop.cached_sections {
            records.iter().for_each(|record| page.depends_on(record));
            page.push(&render.await?);
            return Ok(());
        }
        let block = Block::new(name, LIFETIME);
        let block = match section {
            Section::Menu | Section::Footer | Section::Bestsellers => block,
            Section::Series => block.with(self.book.series()),
            Section::Details | Section::Extract | Section::Review => block.with(self.book.0),
            Section::Greeting | Section::Basket => block.with(self.visitor),
        };
        page.block(records.iter().fold(block, Block::depends_on), render).await
    }

    fn records(&self, section: Section) -> Vec<Record<'_>> {
        match section {
            Section::Menu | Section::Footer | Section::Series | Section::Extract => vec![],
            Section::Bestsellers => BESTSELLERS.map(Record::Price).into(),
            Section::Details => vec![Record::Price(self.book)],
            Section::Review => vec![Record::Review(self.book)],
            Section::Greeting => vec![Record::Name(self.visitor)],
            Section::Basket => vec![Record::Basket(self.visitor)],
        }
    }

    fn context(&self, section: Section, values: Vec<String>) -> Value {
        let book = self.book;
        let value = values.first().map_or("", String::as_str);
        let priced = |book: Book, price: &str| {
            context! { price => price.parse().unwrap_or(book.list_price()), ..book.link() }
        };
        let links =
            |books: &mut dyn Iterator<Item = Book>| books.map(Book::link).collect::<Vec<_>>();
        match section {
            Section::Menu => {
                context! { books => links(&mut (0..15).map(|shelf| Book(shelf * 60))) }
            }
            Section::Footer => context! { text => words("footer", 0, 930) },
            Section::Bestsellers => {
                let books =
                    BESTSELLERS.iter().zip(&values).map(|(book, price)| priced(*book, price));
                context! { books => books.collect::<Vec<_>>(), text => words("best", 0, 620) }
            }
            Section::Series => context! {
                books => links(&mut book.others_in_series()),
                text => words("series", book.series(), 640),
            },
            Section::Details => context! {
                book => priced(book, value),
                next => book.next().link(),
                text => words("details", book.0, 630),
            },
            Section::Extract => context! { text => words("extract", book.0, 940) },
            Section::Review => {
                context! { book => book.link(), review => value, text => words("review", book.0, 810) }
            }
            Section::Greeting => context! { name => value, text => words("offers", 0, 830) },
            Section::Basket => {
                let mut books = value.split(' ').filter_map(|id| Book::new(id.parse().ok()?));
                context! { books => links(&mut books), text => words("delivery", 0, 920) }
            }
        }
    }
}

pub fn template(name: &str) -> Option<&'static str> {
    Some(match name {
        "basket.html" => include_str!("../templates/basket.html"),
        "bestsellers.html" => include_str!("../templates/bestsellers.html"),
        "books.html" => include_str!("../templates/books.html"),
        "details.html" => include_str!("../templates/details.html"),
        "extract.html" => include_str!("../templates/extract.html"),
        "footer.html" => include_str!("../templates/footer.html"),
        "greeting.html" => include_str!("../templates/greeting.html"),
        "menu.html" => include_str!("../templates/menu.html"),
        "review.html" => include_str!("../templates/review.html"),
        "series.html" => include_str!("../templates/series.html"),
        _ => return None,
    })
}
