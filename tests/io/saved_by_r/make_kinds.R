# Writes kinds*.rda, and beside them what R itself says that they hold: Rscript make_kinds.R
# It needs the packages Matrix, bit64 and rlang.
library(Matrix)
library(bit64)
plain <- matrix(c(4, 1, 0, 2, 5, 3, 0, 0.5, 6), 3)
gappy <- replace(plain, 2, NA)
positive <- tcrossprod(Matrix(plain, sparse = FALSE))
matrices <- list(
  positive = positive, positive_packed = pack(positive), correlation = as(positive, "corMatrix"),
  cholesky = chol(positive), diagonal = Diagonal(x = c(2, 3, 4)), identity = Diagonal(3),
  logical_diagonal = Diagonal(x = c(TRUE, FALSE, TRUE)), permutation = as(c(2L, 3L, 1L), "pMatrix"),
  index = as(c(3L, 3L, 1L), "indMatrix"), gaps = Matrix(gappy, sparse = TRUE),
  repeated_numbers = sparseMatrix(c(1, 1, 2, 3), c(2, 2, 3, 1), x = 1:4 / 2, repr = "T"),
  repeated_pattern = sparseMatrix(c(1, 1, 2, 3), c(2, 2, 3, 1), repr = "T"),
  repeated_logical = sparseMatrix(c(1, 1, 2, 2, 3, 3), c(2, 2, 3, 3, 1, 1), repr = "T",
                                  x = c(TRUE, TRUE, NA, TRUE, FALSE, NA)),
  empty = Matrix(0, 3, 3, doDiag = FALSE), descending = matrix(9:1, 3),
  whole = structure(as.integer64(c(1:4, NA, 6:9)), dim = c(3L, 3L))
)
unit <- function(x) { x <- triu(x); diag(x) <- 1; diagN2U(as(x, "CsparseMatrix")) }
shapes <- list(general = identity, upper = triu, lower = tril, unit = unit,
               upper_symmetric = function(x) forceSymmetric(x, "U"),
               lower_symmetric = function(x) forceSymmetric(x, "L"))
for (shape in names(shapes)) for (kind in c("dMatrix", "lMatrix", "nMatrix")) {
  for (storage in c("CsparseMatrix", "RsparseMatrix", "TsparseMatrix", "unpackedMatrix", "packed")) {
    if (storage == "packed" && shape == "general") next
    x <- as(shapes[[shape]](Matrix(plain, sparse = FALSE)), kind)
    x <- if (storage == "packed") pack(as(x, "unpackedMatrix")) else as(x, storage)
    matrices[[paste(shape, class(x), sep = "_")]] <- x
  }
}
numbers <- function(x) if (is.integer64(x)) as.numeric(x) else as.numeric(as.matrix(x))
write.csv(t(sapply(matrices, numbers)), "kinds_matrices.csv")

# R keeps sequences, sorted vectors and numbers that were turned into text in compact forms.
columns <- function() data.frame(
  time = 1:5, falling = 5:1, through_zero = 2:-2, real = as.numeric(9:5), huge = 3e9:(3e9 - 4),
  sorted = sort(c(3.5, 1, 2, 9, 4)), gaps = c(1L, NA, 3L, NA, 5L), flags = c(TRUE, NA, FALSE, TRUE, NA),
  whole = as.integer64(c(5, NA, -7, 2^40, 0)), scaled = scale(c(1, 2, 3, 4, 10)),
  real_text = as.character(c(1, NA, 1e5, 0.1 + 0.2, 1 / 3)), whole_text = as.character(c(7L, NA, 3L, 2L, 1L)),
  words = c("Étang", NA, iconv("Mühle", "UTF-8", "latin1"), "a b?", "c")
)
table <- columns()
write.csv(columns(), "kinds_table.csv", row.names = FALSE, fileEncoding = "UTF-8")
vectors <- list(name = c("a", "b", "c"), x = c(0, 3, 0), y = c(0L, 4L, 12L))

# None of these can be read, and none may keep the others from being read.
deep <- list()
for (i in 1:1200) deep <- list(deep)
hidden <- new.env()
delayedAssign("promise", stop("Nothing is run."), assign.env = hidden)
others <- list(
  as.raw(0:255), c(1i, 2), quote(f(x, y = 2)), expression(a + b), y ~ x, sum, `if`, hidden, baseenv(),
  .BaseNamespaceEnv, asNamespace("stats"), as.environment("package:stats"), new("externalptr"),
  compiler::cmpfun(function(x, ...) { for (i in x) if (i) print(i); function(y) y + x }),
  (function(...) environment())(1, 2), as.pairlist(as.list(1:1200)), deep, letters,
  rlang::new_weakref(hidden), quote(again), quote(again)
)
vast <- 1:2e9
factors <- lu(Matrix(plain, sparse = TRUE))
saved <- c("others", "vast", "factors", "matrices", "table", "vectors")
suppressWarnings({
  save(list = saved, file = "kinds.rda", compress = "xz")
  save(list = saved, file = "kinds_text.rda", ascii = TRUE, compress = "xz")
  writeBin(memCompress(serialize(mget(saved), NULL, xdr = FALSE), "xz"), "kinds_native.rds")
  save(list = setdiff(saved, "vast"), file = "kinds_version_2.rda", version = 2, compress = "xz")
})
