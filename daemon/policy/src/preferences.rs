//! How often each tenant reads each extent.

/// A stretch of blocks that each of its readers reads evenly.
#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub blocks: f64,
    /// The tenants that read it, in order, each with its reads of one block.
    pub readers: Vec<(u32, f64)>,
}

/// How often each tenant reads each extent. Tenants and extents are numbered from zero, and only
/// the proportions among one tenant's reads matter.
#[derive(Clone, Debug)]
pub struct Preferences {
    pub(crate) columns: Vec<Column>,
    /// Each tenant's reads in all.
    pub(crate) totals: Vec<f64>,
}

impl Preferences {
    /// No extents yet.
    pub fn new(tenants: usize) -> Self {
        Self {
            columns: Vec::new(),
            totals: vec![0.0; tenants],
        }
    }

    /// Extents of one block each, from a row of reads for each tenant.
    pub fn from_rows(rows: &[Vec<f64>]) -> Self {
        let mut all = Self::new(rows.len());
        for extent in 0..rows.iter().map(Vec::len).max().unwrap_or(0) {
            let reads: Vec<f64> = rows
                .iter()
                .map(|row| row.get(extent).copied().unwrap_or(0.0))
                .collect();
            all.add(1.0, &reads);
        }
        all
    }

    /// Adds an extent of so many blocks, with each tenant's reads of it.
    ///
    /// # Panics
    /// Unless `blocks` is positive and there is one number of reads for each tenant.
    pub fn add(&mut self, blocks: f64, reads: &[f64]) {
        assert!(blocks > 0.0 && reads.len() == self.totals.len());
        let readers = (0..).zip(reads).filter(|&(_, &reads)| reads > 0.0);
        readers
            .clone()
            .for_each(|(tenant, reads)| self.totals[tenant as usize] += reads);
        let readers = readers
            .map(|(tenant, reads)| (tenant, reads / blocks))
            .collect();
        self.columns.push(Column { blocks, readers });
    }

    /// For each tenant, the extents that it reads, each with its reads of one block.
    pub(crate) fn rows(&self) -> Vec<Vec<(usize, f64)>> {
        let mut rows = vec![Vec::new(); self.totals.len()];
        for (extent, column) in self.columns.iter().enumerate() {
            column
                .readers
                .iter()
                .for_each(|&(tenant, reads)| rows[tenant as usize].push((extent, reads)));
        }
        rows
    }
}
