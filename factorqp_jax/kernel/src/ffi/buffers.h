// XLA's buffers by their names, which `run` in kernel/library.py gives them.
#pragma once

#include <stdexcept>
#include <string>

#include "ffi/parallel.h"
#include "xla/ffi/api/ffi.h"

namespace factorqp {

namespace ffi = xla::ffi;

// An operand or result. Its first `rank` axes are the batch's, with size 1
// where it is shared.
class Operand {
 public:
  Operand() = default;  // an absent one
  SELDOM Operand(const ffi::AnyBuffer& buffer, int rank) : data_(buffer.untyped_data()) {
    const auto dims = buffer.dimensions();
    lead.assign(dims.begin(), dims.begin() + rank);
    core.assign(dims.begin() + rank, dims.end());
    size = 1;
    for (Index length : core) size *= length;
  }

  std::vector<Index> lead, core;
  Index size = 0;  // of one scenario

  // The data of the scenario at `position` in the batch, or null for an absent
  // (empty) operand.
  template <class T>
  T* at(const std::vector<Index>& position) const {
    Index offset = 0;
    for (size_t axis = 0; axis < lead.size(); ++axis)
      offset = offset * lead[axis] + (lead[axis] > 1 ? position[axis] : 0);
    return size ? static_cast<T*>(data_) + offset * size : nullptr;
  }

 private:
  void* data_ = nullptr;
};

// Operands or results by their names. A name that is missing, of another type, or never asked for
// is an error, so that Python and the kernel cannot disagree in silence.
class Named {
 public:
  SELDOM Named(std::string_view names, std::vector<ffi::AnyBuffer> buffers, int rank)
      : buffers_(std::move(buffers)), rank_(rank) {
    for (size_t end; (end = names.find(' ')) != names.npos; names.remove_prefix(end + 1))
      names_.emplace_back(names.substr(0, end));
    if (names_.size() != buffers_.size()) fail("one name is wanted for each array");
  }

  SELDOM bool has(const std::string& name) const {
    return std::count(names_.begin(), names_.end(), name);
  }
  SELDOM ffi::DataType type(const std::string& name) const {
    return buffers_[find(name)].element_type();
  }
  SELDOM Operand take(const std::string& name, ffi::DataType wanted, bool optional = false) {
    if (optional && !has(name)) return {};
    if (type(name) != wanted) fail(name + " has another type than expected");
    const size_t i = find(name);
    names_[i].clear();
    return Operand(buffers_[i], rank_);
  }
  SELDOM void finish() const {
    for (const std::string& name : names_) {
      if (!name.empty()) fail("it has no twin of " + name);
    }
  }

 private:
  [[noreturn]] static void fail(const std::string& reason) {
    throw std::invalid_argument("The native kernel cannot serve: " + reason);
  }
  size_t find(const std::string& name) const {
    if (!has(name)) fail(name + " is missing");
    return std::find(names_.begin(), names_.end(), name) - names_.begin();
  }

  std::vector<ffi::AnyBuffer> buffers_;
  std::vector<std::string> names_;
  int rank_;
};

constexpr ffi::DataType kWhole = ffi::DataType::S32, kFlag = ffi::DataType::PRED;

using Position = std::vector<Index>;

// The scenarios of a call, in the order of the results.
struct Batch {
  explicit Batch(const Operand& result) : shape(result.lead) {
    for (Index size : shape) count *= size;
  }

  const Position& locate(Index scenario, Position& position) const {
    position.resize(shape.size());
    for (size_t axis = shape.size(); axis-- > 0; scenario /= shape[axis])
      position[axis] = scenario % shape[axis];
    return position;
  }

  std::vector<Index> shape;
  Index count = 1;
};

// Calls visit(position) for each member of the result's batch, where each thread has its own
// make_visit().
template <class MakeVisit>
bool for_each_member(ffi::ThreadPool& pool, const Operand& result, Index cost,
                     MakeVisit make_visit) {
  const Batch batch(result);
  return parallel_for(pool, batch.count, cost, [&] {
    return [&, visit = make_visit(), at = Position()](Index first, Index last) mutable {
      for (Index member = first; member < last; ++member) visit(batch.locate(member, at));
    };
  });
}

}  // namespace factorqp
