// Fetches the arrays that come next a few cache lines at a time, while the processor works on the
// present ones. panels.h fetches the next scenario, and a regression the next assets.
#pragma once

#include "solve/problem.h"

namespace factorqp {

class Prefetch {
 public:
  // A loop works on a copy of this, which stays in registers.
  struct Run {
    const char *next = nullptr, *end = nullptr;
    void some(int lines) {
      if (next >= end) return;
      for (int i = 0; i < lines; ++i, next += 64) __builtin_prefetch(next, 0, 2);
    }
  };

  Prefetch() = default;
  template <class T>
  explicit Prefetch(const Upcoming<T>& arrays) {
    for (auto array = arrays.rbegin(); array != arrays.rend(); ++array) {
      const char* first = reinterpret_cast<const char*>(array->data);
      const size_t bytes = array->size * sizeof(T);
      if (bytes && bytes <= kMostBytes) runs_[++last_] = {first, first + bytes};
    }
  }

  Run take() {
    last_ -= last_ && runs_[last_].next >= runs_[last_].end;
    return runs_[last_];
  }
  void put_back(Run run) { runs_[last_].next = run.next; }

 private:
  static constexpr size_t kMostBytes = 1 << 18;  // more would push this scenario out of the cache
  Run runs_[1 + std::tuple_size_v<Upcoming<char>>];  // the first is empty
  int last_ = 0;
};

}  // namespace factorqp
