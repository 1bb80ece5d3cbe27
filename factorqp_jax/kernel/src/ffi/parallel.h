// Shares the scenarios of a batch among the threads of XLA's pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>

#include "solve/problem.h"

namespace factorqp {

// Calls worker(first, last) on pieces of [0, count), with one make_worker() for
// each thread. Returns false if memory ran out.
//
// The caller works too, and waits only for pieces that another thread has
// begun. So a pool that is full, as under shard_map, slows it down but cannot
// deadlock it. A task that starts after the call has returned finds no piece,
// and touches nothing but the shared state.
template <class Pool, class MakeWorker>
bool parallel_for(Pool& pool, Index count, Index cost, const MakeWorker& make_worker) {
  struct State {
    std::atomic<Index> next{0};
    std::mutex mutex;
    std::condition_variable finished;
    Index done = 0;
    bool failed = false;
  };
  constexpr Index kWorthAThread = 1 << 17, kPieceCost = 1 << 18;
  const Index threads = std::clamp<Index>(count * cost / kWorthAThread, 1,
                                          std::clamp<Index>(pool.num_threads(), 1, count));
  const Index piece = std::max<Index>(std::min(kPieceCost / cost, count / (4 * threads)), 1);
  auto state = std::make_shared<State>();
  auto work = [state, count, piece, make = &make_worker] {
    auto claim = [&] { return std::min(state->next.fetch_add(piece), count); };
    Index first = claim(), claimed = 0;
    if (first == count) return;
    bool failed = false;
    try {
      auto worker = (*make)();
      for (; first < count; first = claim()) {
        worker(first, std::min(first + piece, count));
        claimed += std::min(piece, count - first);
      }
    } catch (const std::bad_alloc&) {
      failed = true;
      for (; first < count; first = claim()) claimed += std::min(piece, count - first);
    }
    std::lock_guard<std::mutex> lock(state->mutex);
    state->done += claimed;
    state->failed |= failed;
    state->finished.notify_one();
  };
  for (Index i = 1; i < threads; ++i) pool.Schedule(decltype(work)(work));
  work();
  std::unique_lock<std::mutex> lock(state->mutex);
  state->finished.wait(lock, [&] { return state->done == count; });
  return !state->failed;
}

}  // namespace factorqp
