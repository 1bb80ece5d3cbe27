// The numerical code, for the instruction set that it is compiled for.
#include "solver.h"
#include "tangent.h"

namespace factorqp {

template <class T>
Solving<T>* Solving<T>::make(const Problem<T>& shape) {
  return new Solver<T>(shape);
}

template <class T>
Differentiating<T>* Differentiating<T>::make(const Problem<T>& shape) {
  return new Tangent<T>(shape);
}

template struct Solving<float>;
template struct Solving<double>;
template struct Differentiating<float>;
template struct Differentiating<double>;

}  // namespace factorqp
