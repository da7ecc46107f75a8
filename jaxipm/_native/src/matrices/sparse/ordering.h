// An order of elimination that keeps the factor sparse.
#pragma once

#include "matrices/sparse/pattern.h"

namespace jaxipm {

// `neighbours` lists each unknown's, both ways. Throws length_error once the factor must have over `most` entries.
Indices minimum_degree_order(std::vector<Indices> neighbours, Index most);

}  // namespace jaxipm
