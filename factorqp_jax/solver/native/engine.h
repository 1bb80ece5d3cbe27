// What the binding sees of the numerical code. The binding is compiled once, and engine.cc once for
// each instruction set, so neither waits for the other's headers.
#pragma once

#include "problem.h"

namespace factorqp {

// Each holds the working memory of one thread, for problems of one shape.
template <class T>
struct Solving {
  static Solving* make(const Problem<T>& shape);
  virtual ~Solving() = default;
  // `next` is the loadings of the scenario that this thread will solve next, or null.
  virtual Verdict<T> solve(const Problem<T>& p, const Control<T>& control, const Point<T>& out,
                           T* proof, T* const* parts, const T* next) = 0;
};

template <class T>
struct Differentiating {
  static Differentiating* make(const Problem<T>& shape);
  virtual ~Differentiating() = default;
  virtual void solve(const Problem<T>& p, const System<T>& system, const Point<T>& out) = 0;
};

}  // namespace factorqp
