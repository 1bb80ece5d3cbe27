// The sweeps' numerical code, for the instruction set that it is compiled for.
#include "sampling/draws.h"
#include "sampling/moments.h"

namespace factorqp {

template void draw_multiples(const Draw<float>&, float*);
template void draw_multiples(const Draw<double>&, double*);
template void draw_normals(const uint32_t*, Index, float*);
template void draw_normals(const uint32_t*, Index, double*);
template void sum_slice(const Slice<float>&, const Sums<float>&);
template void sum_slice(const Slice<double>&, const Sums<double>&);

}  // namespace factorqp
