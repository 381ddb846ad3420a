# Rscript write_objects.R FOLDER writes the same counts as each kind of object, with whichever Seurat
# is installed. seurat_3.rds and seurat_5.rds beside this file came from versions 3.2.3 and 5.
suppressPackageStartupMessages({library(Matrix); library(Seurat)})
setwd(commandArgs(TRUE)[1])
genes <- c(paste0("G", 1:39), "MT-CO1")
cells <- paste0("cell", 1:60)
dense <- outer(1:40, 1:60, function(g, c) (g * c + g %/% 3 + c %/% 7) %% 11 %/% 4 * (1 + c %% 3))
dimnames(dense) <- list(genes, cells)
counts <- as(dense, "CsparseMatrix")
columns <- data.frame(
  row.names = cells, stringsAsFactors = FALSE,
  donor = rep(c("001", "Zo\u00eb", NA), 20),
  latin = iconv("caf\u00e9", "UTF-8", "latin1"),
  stage = factor(rep(c("late", "early", NA, "late"), 15), c("late", "early", "unused")),
  age = c(NA, 2:60),
  dose = (1:60) / 4,
  passed = rep(c(TRUE, FALSE, NA), 20)
)
embedding <- matrix((1:180) / 8, 60, dimnames = list(cells, paste0("PC_", 1:3)))

object <- CreateSeuratObject(counts, meta.data = columns)
version <- packageVersion("Seurat")$major
if (version >= 5) object[["RNA"]] <- split(object[["RNA"]], f = rep(c("a", "b"), 30))
object <- NormalizeData(object, verbose = FALSE)
object <- FindVariableFeatures(object, selection.method = "disp", nfeatures = 10, verbose = FALSE)
object <- ScaleData(object, verbose = FALSE)
object[["pca"]] <- CreateDimReducObject(embedding, key = "PC_", assay = "RNA")
object[["ADT"]] <- CreateAssayObject(counts[1:3, ])
DefaultAssay(object) <- "ADT"
Idents(object) <- factor(rep(c("T", "B"), each = 30), c("T", "B"))
object@misc <- list(bytes = as.raw(1:5), of_base = mean, attached = as.environment("package:stats"))
suppressWarnings(saveRDS(object, sprintf("seurat_%d.rds", version), compress = "xz"))

if (requireNamespace("SingleCellExperiment", quietly = TRUE)) {
  suppressPackageStartupMessages(library(SingleCellExperiment))
  experiment <- SingleCellExperiment(
    list(logcounts = log2(dense + 1), counts = counts), colData = columns,
    rowData = DataFrame(ID = sprintf("ENSG%011d", 1:40)), reducedDims = list(pca = embedding),
    altExps = list(ADT = SummarizedExperiment(list(counts = counts[1:3, ]))))
  experiment$nested <- DataFrame(a = 1:60)
  experiment$plate <- Rle(c("p", "q"), c(10, 50))
  saveRDS(experiment, "experiment.rds")
  rowRanges(experiment) <- setNames(GRanges("chr1", IRanges(1:40, width = 5)), genes)
  saveRDS(experiment, "ranged.rds", version = 2, compress = FALSE)
  save(experiment, counts, genes, file = "workspace.RData", compress = "bzip2")
  suppressWarnings(save(experiment, object, file = "two.RData"))
  saveRDS(counts, "sparse.rds")
  saveRDS(as(counts, "TsparseMatrix"), "triplets.rds")
  saveRDS(as(counts, "RsparseMatrix"), "by_rows.rds")
  saveRDS(t(counts), "transposed.rds")
  saveRDS(`storage.mode<-`(dense, "integer"), "text.rds", ascii = TRUE)
  saveRDS(list(experiment), "list.rds")
  assay(experiment, "counts") <- DelayedArray::DelayedArray(dense) * 2
  saveRDS(experiment, "delayed.rds")
}
