"""One module for each paper: its computations and figures, made with the public interface."""

PAPERS = {
    "hauzy": "Hauzy et al. (2013): enrichment in a metacommunity. PLoS ONE 8:e82969",
    "marleau": "Marleau et al. (2010): nutrient flow between ecosystems. J. Theor. Biol.",
    "haegeman": "Haegeman & Loreau (2014): dispersal and diversity. Ecol. Lett. 17:175",
    "artzy": "Artzy-Randrup & Stone (2010): persistence in networks. Text S3",
}
