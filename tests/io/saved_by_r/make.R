# Writes the files in this folder: Rscript make.R
library(Matrix)
names <- c("north", "Étang", "007")
flow <- matrix(c(0, 0.5, 4, 2, 0, 3, 0.25, 1, 7), 3, byrow = TRUE, dimnames = list(names, names))
links <- data.frame(from = factor(rep(names, 3)), to = rep(names, each = 3), weight = c(flow))
ponds <- data.frame(x = c(0, 3, 0), y = c(0L, 4L, 12L), row.names = names)
saveRDS(flow, "flow.rds")
saveRDS(flow, "flow_text.rds", ascii = TRUE, compress = FALSE, version = 2)

sparse <- Matrix(flow, sparse = TRUE)
triplets <- as(sparse, "TsparseMatrix")
both_ways <- forceSymmetric(sparse)
apart <- dist(ponds)
counts <- data.frame(date = as.Date("2021-06-10") + c(0, 4), n = c(4L, NA), plot = factor(c("a", NA)))
pelts <- ts(cbind(hare = c(30, 47), lynx = c(4, 6)), start = 1900)
census <- matrix(c(4L, NA, 0L, 1L), 2, dimnames = list(c("a", "b"), c(2001, 2002)))
sizes <- c("007" = 3, north = 1, "Étang" = 2)
nested <- list(summer = list(flow = flow), winter = list(flow = t(flow)))
trap <- function() stop("Functions are never run.")
graph <- structure(list(1), class = "igraph")
# As the package sf keeps a map.
square <- function(x) {
  ring <- cbind(500000 + x + c(0, 100, 100, 0, 0), c(0, 0, 100, 100, 0))
  structure(list(ring), class = c("XY", "POLYGON", "sfg"))
}
system <- structure(list(input = "EPSG:32633", wkt = "EPSG:32633"), class = "crs")
woods <- data.frame(name = c("oak", "ash"))
woods$geometry <- structure(list(square(0), square(300)), class = c("sfc_POLYGON", "sfc"), crs = system)
class(woods) <- c("sf", "data.frame")
save(flow, links, ponds, sparse, triplets, both_ways, apart, counts, pelts, census, sizes, nested,
     trap, graph, woods, file = "workspace.rda", compress = "xz")

# As COMPADRE keeps its matrices: in lists, and in the classes of Rcompadre.
part <- function(letter, ...) matrix(c(...), 2, byrow = TRUE, dimnames = list(NULL, paste0(letter, 1:2)))
parts <- list(matA = part("A", 0.1, 1.5, 0.5, 0.85), matU = part("U", 0.1, 0, 0.5, 0.8),
              matF = part("F", 0, 1.5, 0, 0), matC = part("C", 0, 0, 0, 0.05))
whole <- list(matA = part("A", 0, 1.5, 0.5, 0.8), matU = NA * parts$matU, matF = NA * parts$matF)
stages <- data.frame(MatrixClassOrganized = "active", MatrixClassAuthor = c("seedling", "adult"))
compadre <- list(metadata = data.frame(species = c("a", "b")), matrixClass = list(stages, stages),
                 mat = list(parts, whole))
setClass("CompadreMat", representation(matA = "matrix", matU = "matrix", matF = "matrix",
                                       matC = "matrix", matrixClass = "data.frame"))
setClass("CompadreDB", representation(data = "data.frame"))
rows <- data.frame(species = "a")
rows$mat <- list(do.call(new, c("CompadreMat", parts, list(matrixClass = stages))))
save(compadre, file = "compadre.rda", compress = "bzip2")
saveRDS(new("CompadreDB", data = rows), "compadre_classes.rds")
