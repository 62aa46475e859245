//! The pages, and the forms that change them.

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, Form, Path, State};
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use l5_fragments::{Page, Stats};
use serde::Deserialize;

use crate::Shop;
use crate::catalogue::Book;
use crate::database::Record;
use crate::sections::{SECTIONS, View};
use crate::visitor::Visitor;

const HEAD: &str = include_str!("../templates/head.html");
const MAX_FORM_BYTES: usize = 4096;
const MAX_IN_A_BASKET: usize = 20;

type WithShop = State<Arc<Shop>>;
type Outcome = Result<Response, StatusCode>;

#[derive(Deserialize)]
struct Text {
    text: String,
}

pub fn router(shop: Arc<Shop>) -> axum::Router {
    axum::Router::new()
        .route("/", get(Redirect::to("/book/0")))
        .route("/book/{id}", get(book))
        .route("/book/{id}/price", post(set_price))
        .route("/book/{id}/review", post(set_review))
        .route("/book/{id}/buy", post(buy))
        .route("/name", post(set_name))
        .route("/about", get(about))
        .route("/section/{name}", get(section).post(refresh))
        .route("/metrics", get(metrics))
        .layer(DefaultBodyLimit::max(MAX_FORM_BYTES))
        .with_state(shop)
}

async fn book(shop: WithShop, Path(id): Path<u32>, visitor: Visitor, mut page: Page) -> Outcome {
    let view = View { shop: &shop, book: find(id)?, visitor: &visitor };
    page.push(HEAD);
    for section in SECTIONS {
        view.add(&mut page, section).await.map_err(failed)?;
    }
    Ok((visitor.set_cookie(), page).into_response())
}

/// Uses ESI in a cacheable template, as an application in another language would.
async fn about() -> impl IntoResponse {
    let fields = [("surrogate-control", "content=\"ESI/1.0\""), ("cache-control", "max-age=600")];
    (fields, Html([HEAD, include_str!("../templates/about.html")].concat()))
}

async fn section(
    shop: WithShop,
    Path(name): Path<String>,
    visitor: Visitor,
    mut page: Page,
) -> Outcome {
    let section = SECTIONS.into_iter().find(|it| it.1 == name).ok_or(StatusCode::NOT_FOUND)?;
    let view = View { shop: &shop, book: Book(0), visitor: &visitor };
    view.add(&mut page, section).await.map_err(failed)?;
    Ok(page.into_response())
}

async fn refresh(shop: WithShop, Path(name): Path<String>) -> StatusCode {
    shop.monitor.invalidate_name(&name).await.map_or_else(failed, |()| StatusCode::NO_CONTENT)
}

async fn set_price(shop: WithShop, Path(id): Path<u32>, Form(form): Form<Text>) -> Outcome {
    let price: u32 = form.text.trim().parse().map_err(|_| StatusCode::UNPROCESSABLE_ENTITY)?;
    change(&shop, Record::Price(find(id)?), &price.to_string(), id).await
}

async fn set_review(shop: WithShop, Path(id): Path<u32>, Form(form): Form<Text>) -> Outcome {
    change(&shop, Record::Review(find(id)?), &form.text, id).await
}

async fn set_name(shop: WithShop, visitor: Visitor, Form(form): Form<Text>) -> Outcome {
    let response = change(&shop, Record::Name(&visitor), &form.text, 0).await?;
    Ok((visitor.set_cookie(), response).into_response())
}

async fn buy(shop: WithShop, Path(id): Path<u32>, visitor: Visitor) -> Outcome {
    let before = shop.database.read(&[Record::Basket(&visitor)]).await.map_err(failed)?.concat();
    let added = find(id)?.0.to_string();
    let books: Vec<_> =
        [&*added].into_iter().chain(before.split(' ')).take(MAX_IN_A_BASKET).collect();
    let response = change(&shop, Record::Basket(&visitor), &books.join(" "), id).await?;
    Ok((visitor.set_cookie(), response).into_response())
}

/// The data is written before the invalidation, so that no block is rebuilt from the old data.
async fn change(shop: &Shop, record: Record<'_>, value: &str, back_to: u32) -> Outcome {
    shop.database.write(&record, value).map_err(failed)?;
    // The change stands even if a peer was not reached, and the monitor keeps retrying.
    if let Err(unreached) = shop.monitor.invalidate(record).await {
        tracing::warn!("{unreached}");
    }
    Ok(Redirect::to(&format!("/book/{back_to}")).into_response())
}

async fn metrics(shop: WithShop) -> String {
    let stats: Stats = shop.monitor.stats();
    let series = [
        ("blocks_run_total", stats.blocks_run),
        ("blocks_cached_total", stats.blocks_cached),
        ("sets_total", stats.sets),
        ("gets_total", stats.gets),
        ("recoveries_total", stats.recoveries),
        ("compilations_total", stats.compilations),
        ("pages_pregenerated_total", stats.pages_pregenerated),
        ("pregenerated_served_total", stats.pregenerated_served),
        ("fragment_bytes", stats.fragment_bytes as u64),
        ("page_bytes", stats.page_bytes as u64),
        ("code_bytes", stats.code_bytes as u64),
    ];
    series.map(|(name, value)| format!("bookshop_{name} {value}\n")).concat()
}

fn find(id: u32) -> Result<Book, StatusCode> {
    Book::new(id).ok_or(StatusCode::NOT_FOUND)
}

fn failed(error: impl std::fmt::Display) -> StatusCode {
    tracing::error!("{error:#}");
    StatusCode::INTERNAL_SERVER_ERROR
}
