// The estimators' numerical code, for the instruction set that it is compiled for.
#include "eigen/spectrum.h"

namespace factorqp {

template <class T>
std::unique_ptr<Multiplying<T>> Multiplying<T>::make(const Deviations<T>& shape) {
  return std::unique_ptr<Multiplying>(new Gram<T>(shape));
}

template <class T>
std::unique_ptr<Decomposing<T>> Decomposing<T>::make(Index order, int count) {
  return std::unique_ptr<Decomposing>(new Decomposer<T>(order, count));
}

template struct Multiplying<float>;
template struct Multiplying<double>;
template struct Decomposing<float>;
template struct Decomposing<double>;

}  // namespace factorqp
