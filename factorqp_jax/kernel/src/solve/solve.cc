// The numerical code, for the instruction set that it is compiled for.
#include "solve/relaxation.h"
#include "solve/solver.h"
#include "solve/tangent.h"

namespace factorqp {

template <class T>
std::unique_ptr<Solving<T>> Solving<T>::make(const Problem<T>& shape) {
  return std::unique_ptr<Solving>(new Solver<T>(shape));
}

template <class T>
std::unique_ptr<Differentiating<T>> Differentiating<T>::make(const Problem<T>& shape) {
  return std::unique_ptr<Differentiating>(new Tangent<T>(shape));
}

template <class T>
std::unique_ptr<Relaxing<T>> Relaxing<T>::make(const Problem<T>& shape) {
  return std::unique_ptr<Relaxing>(new Relaxer<T>(shape));
}

template struct Relaxing<float>;
template struct Relaxing<double>;
template struct Solving<float>;
template struct Solving<double>;
template struct Differentiating<float>;
template struct Differentiating<double>;

}  // namespace factorqp
