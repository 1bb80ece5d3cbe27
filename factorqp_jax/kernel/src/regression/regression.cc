// The regression across assets, for the instruction set that it is compiled for.
#include "regression/cross_section.h"

namespace factorqp {

template <class T>
std::unique_ptr<Regressing<T>> Regressing<T>::make(Index p, int q) {
  return std::unique_ptr<Regressing>(new Regression<T>(p, q));
}

template struct Regressing<float>;
template struct Regressing<double>;

}  // namespace factorqp
