// What the binding sees of the numerical code. The binding is compiled once, and the numerical code
// once for each instruction set, so neither waits for the other's headers.
#pragma once

#include <atomic>
#include <memory>

#include "solve/problem.h"

namespace factorqp {

// How many screens (solve/screen.h) have been built. A screen changes no result, so tests read
// this.
inline std::atomic<int> screens_built;

// Each holds the working memory of one thread, for problems of one shape.
template <class T>
struct Solving {
  static std::unique_ptr<Solving> make(const Problem<T>& shape);
  virtual ~Solving() = default;
  virtual Verdict<T> solve(const Problem<T>& p, const Control<T>& control, const Point<T>& out,
                           T* proof, T* const* parts, const Upcoming<T>& next) = 0;
};

template <class T>
struct Planning {
  static std::unique_ptr<Planning> make(const Problem<T>& shape, int periods);
  virtual ~Planning() = default;
  virtual Verdict<T> solve(const Problem<T>& p, const Horizon<T>& horizon,
                           const Control<T>& control, const Point<T>& out, T* proof) = 0;
};

template <class T>
struct Differentiating {
  static std::unique_ptr<Differentiating> make(const Problem<T>& shape);
  virtual ~Differentiating() = default;
  virtual void solve(const Problem<T>& p, const System<T>& system, const Point<T>& out) = 0;
};

template <class T>
struct Relaxing {
  static std::unique_ptr<Relaxing> make(const Problem<T>& shape);
  virtual ~Relaxing() = default;
  virtual void solve(const Problem<T>& p, const Relaxation<T>& given, const Relaxed<T>& out) = 0;
};

// The twins of the classes of these names in estimators/eigen.py.
template <class T>
struct Deviations {
  const T *table, *centre, *scale;
  const int32_t* index;
  Index dates, assets;  // the sizes of the index and of the centre

  Index order() const { return std::min(dates, assets); }
};

template <class T>
struct Selection {
  const T *products, *shift, *scale;  // all but the products may be null
  const int32_t* index;
  Index size, order;  // of the products and of the index
};

template <class T>
struct Multiplying {
  static std::unique_ptr<Multiplying> make(const Deviations<T>& shape);
  virtual ~Multiplying() = default;
  // Several threads may share a matrix: each writes its own part.
  virtual void multiply(const Deviations<T>& deviations, int part, int parts, T* out) = 0;
};

template <class T>
struct Decomposing {
  static std::unique_ptr<Decomposing> make(Index order, int count);
  virtual ~Decomposing() = default;
  virtual void leading(const Selection<T>& from, T* values, T* vectors) = 0;
  virtual void shifted(const Selection<T>& from, const T* values, const T* vectors, const T* rhs,
                       T* out) = 0;
};

// One date of `_Dates` and of `CrossSection` in estimators/cross_section.py.
template <class T>
struct Date {
  const T *returns, *exposures, *weights;
};

template <class T>
struct CrossSection {
  T *residuals, *factors, *assets, *members, *rank;
};

template <class T>
struct Regressing {
  static std::unique_ptr<Regressing> make(Index p, int q);
  virtual ~Regressing() = default;
  virtual void regress(const Date<T>& date, const CrossSection<T>& out) = 0;
};

// The twin of `_Draw` in draws.py.
template <class T>
struct Draw {
  const uint32_t* key;
  const T *table, *base;
  Index size;
};

template <class T>
void draw_multiples(const Draw<T>& given, T* out);
template <class T>
void draw_normals(const uint32_t* key, Index size, T* out);

// The twins of `_Slice` and `_Sums` in sweeps/moments.py.
template <class T>
struct Slice {
  const T *weights, *centre;
  const bool* counted;
  Index scenarios, assets;
};

template <class T>
struct Sums {
  T *total, *squares;
  int32_t *held, *holdings;
};

template <class T>
void sum_slice(const Slice<T>& given, const Sums<T>& out);

}  // namespace factorqp
