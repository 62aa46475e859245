//! One order of one site's certificate.

use std::error::Error;
use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, ChallengeType, Identifier, Key, NewOrder, Order, OrderStatus,
    RetryPolicy,
};
use rcgen::{CertificateParams, DistinguishedName};
use rustls::pki_types::PrivateKeyDer;

use super::client::Client;
use super::store::{self, Challenges, Store};
use super::{POLL_INTERVAL, take_up};
use crate::config::{Acme, Certificate, Challenge, Pem, Site};
use crate::generation::Generation;

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

const PATIENCE: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(120));

/// Gives the new key and its chain, in PEM.
pub(super) async fn run(
    generation: &Generation,
    settings: &Acme,
    store: &Store,
    site: &Site,
) -> Outcome<String> {
    let account = sign_in(generation, settings, store).await?;
    let hosts: Vec<_> = site.hosts.iter().cloned().map(Identifier::Dns).collect();
    let mut order = account.new_order(&NewOrder::new(&hosts)).await?;
    let kind = match settings.challenge {
        Challenge::TlsAlpn01 => ChallengeType::TlsAlpn01,
        Challenge::Http01 => ChallengeType::Http01,
    };

    let challenges = pending_challenges(&mut order, &kind).await?;
    if !challenges.is_empty() {
        store.off_thread(move |store| store.write_challenges(&challenges)).await?;
        take_up(store, generation).await?;
        // The check may come to any switch that shares the folder, so each must have looked by then.
        tokio::time::sleep(POLL_INTERVAL * 5 / 2).await;
        ask_for_checks(&mut order, &kind).await?;
    }
    match order.poll_ready(&PATIENCE).await {
        Ok(OrderStatus::Ready) => {}
        failed => {
            let general =
                failed.map_or_else(|it| it.to_string(), |_| "the order was refused".into());
            return Err(failed_check(&mut order).await.unwrap_or(general).into());
        }
    }

    let key = store::new_key()?;
    let mut request = CertificateParams::new(site.hosts.clone())?;
    request.distinguished_name = DistinguishedName::new();
    order.finalize_csr(request.serialize_request(&key)?.der()).await?;
    let pem = format!("{}{}", key.serialize_pem(), order.poll_certificate(&PATIENCE).await?);
    // A bad answer must not replace a good certificate.
    let answer = Pem::new("the certificate authority's answer".into(), &pem);
    Certificate::from_pem(&answer, &answer)?;
    Ok(pem)
}

async fn sign_in(generation: &Generation, settings: &Acme, store: &Store) -> Outcome<Account> {
    let key = store.off_thread(Store::account_key).await?;
    let PrivateKeyDer::Pkcs8(pkcs8) = &key else {
        return Err("account.key is not in PKCS#8".into());
    };
    let signer = Key::from_pkcs8_der(pkcs8.clone_key())?;
    let builder = Account::builder_with_http(Box::new(Client::new(generation, settings)));
    let (account, _) = builder.create_from_key((signer, key), settings.directory.clone()).await?;
    if !settings.contact.is_empty() {
        account
            .update_contacts(&Vec::from_iter(settings.contact.iter().map(String::as_str)))
            .await?;
    }
    Ok(account)
}

async fn pending_challenges(order: &mut Order, kind: &ChallengeType) -> Outcome<Challenges> {
    let mut challenges = Challenges::new();
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Pending {
            let challenge = authorization.challenge(kind.clone());
            let challenge = challenge.ok_or("this `challenge` is not offered; choose the other")?;
            let key_authorization = challenge.key_authorization().as_str().to_owned();
            let pending = store::Challenge { token: challenge.token.clone(), key_authorization };
            challenges.insert(challenge.identifier().to_string(), pending);
        }
    }
    Ok(challenges)
}

async fn ask_for_checks(order: &mut Order, kind: &ChallengeType) -> Outcome<()> {
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Pending
            && let Some(mut challenge) = authorization.challenge(kind.clone())
        {
            challenge.set_ready().await?;
        }
    }
    Ok(())
}

/// Why the certificate authority did not accept some host's challenge.
async fn failed_check(order: &mut Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    loop {
        let mut authorization = authorizations.next().await?.ok()?;
        let state = authorization.refresh().await.ok()?;
        if let Some(problem) = state.challenges.iter().find_map(|it| it.error.as_ref()) {
            let detail = problem.detail.clone().unwrap_or_else(|| problem.to_string());
            return Some(format!("the check of {} failed: {detail}", state.identifier()));
        }
    }
}
