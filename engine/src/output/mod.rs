//! From solved games to the result. Its rows are cut into [`pages`], and each becomes a [`batch`] in a
//! [`layout`], with the players' rows from [`tuples`]. On request there is a [`summary`] of bounded size
//! for a report, whose answers may lie on a [`timeline`]. This folder imports `players` and `solve`.

mod batch;
mod layout;
mod pages;
pub(crate) mod summary;
pub(crate) mod timeline;
mod tuples;

use std::sync::Arc;

use batch::Writer;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use futures::{Stream, StreamExt, stream};
use layout::Column;
pub(crate) use layout::Layout;
use pages::Pages;
pub(crate) use summary::{Heading, Summary, SummaryRequest};
use tokio::sync::OnceCell;
use tuples::{Section, Tuples};

use crate::error::Outcome;
use crate::runtime::{Runtime, joined};
use crate::solve::Explained;

/// The result's rows, in order.
pub(crate) async fn batches(
    runtime: &Runtime,
    layout: Layout,
    explained: Explained,
    heading: Heading,
    request: Option<Arc<SummaryRequest>>,
) -> Outcome<impl Stream<Item = Outcome<RecordBatch>> + use<>> {
    let explained = Arc::new(explained);
    let mut summary = request.as_ref().map(|_| Summary::new(&explained, &heading)).transpose()?;
    let keeps_rows = request.as_ref().is_none_or(|request| request.keeps_rows);
    let (pages, mut tuples) = (if keeps_rows { Pages::count(&explained) } else { 0 }, None);
    if layout.columns.iter().any(|column| matches!(column, Column::Tuple(_))) {
        let leading = summary.iter().flat_map(Summary::places).collect();
        let (listed, leading) = Tuples::fetch(runtime, &explained, pages, leading).await?;
        summary.iter_mut().try_for_each(|summary| summary.add_rows(&leading))?;
        tuples = Some(Arc::new(listed));
    }
    request
        .zip(summary)
        .into_iter()
        .for_each(|(request, summary)| request.add(summary, heading.place));
    let dimension = heading.dimension;

    let all = Pages::new(&explained).take(pages).enumerate();
    let (writer, mut section) = (Arc::new(Writer { explained, dimension, layout }), Arc::default());
    let batch = move |(at, page): (usize, Outcome<Vec<_>>)| {
        if tuples.as_ref().is_some_and(|tuples| tuples.starts_section(at)) {
            section = Arc::<OnceCell<Section>>::default();
        }
        let (writer, tuples, section) = (Arc::clone(&writer), tuples.clone(), Arc::clone(&section));
        joined(SpawnedTask::spawn(async move {
            let section = match &tuples {
                Some(tuples) => {
                    Some(section.get_or_try_init(|| async { tuples.section(at) }).await?)
                }
                None => None,
            };
            writer.batch(&page?, section)
        }))
    };
    Ok(stream::iter(all).map(batch).buffered(2 * runtime.threads()))
}
