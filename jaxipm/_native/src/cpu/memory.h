// A thread's working memory.
#pragma once

#include <forward_list>
#include <functional>
#include <optional>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "cpu/elementary.h"

namespace jaxipm::JAXIPM_ISA {

// While it lasts, every vector that this thread makes comes from it. They are all freed together.
class Arena {
 public:
  Arena() { current_ = this; }
  Arena(const Arena&) = delete;

  static Register::Packs allocate(Index packs) { return static_cast<Register::Packs>(current_->take(packs * kBytes)); }

 private:
  // Each call touches new memory, and with small pages a large problem would spend a fifth of its time on their faults.
  struct Block {
    static constexpr size_t kHugePage = 2 << 20;
    explicit Block(size_t bytes)
        : alignment{bytes < kHugePage ? kBytes : kHugePage}, data(::operator new(bytes, alignment, std::nothrow)) {
      if (!data) throw std::bad_alloc();  // A sanitizer's throwing `new` would abort instead.
#ifdef MADV_HUGEPAGE
      if (bytes >= kHugePage) madvise(data, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
    }
    Block(const Block&) = delete;
    ~Block() { ::operator delete(data, alignment); }

    const std::align_val_t alignment;
    void* const data;
  };

#ifdef __SANITIZE_ADDRESS__
  static constexpr size_t kShared = 0, kKept = 0;  // So that it sees where each vector ends.
#else
  static constexpr size_t kShared = 64 << 10, kKept = 256 << 10;  // The sizes of blocks that vectors share.
#endif

  void* take(size_t bytes) {
    if (bytes >= left_) {
      if (bytes >= kShared / 4) return blocks_.emplace_front(bytes).data;
      next_ = static_cast<char*>(blocks_.emplace_front(left_ = kShared).data);
    }
    left_ -= bytes;
    return std::exchange(next_, next_ + bytes);
  }

  static inline thread_local Arena* current_;
  static void* first_block() {  // Each thread keeps one, so that a small problem need not allocate.
    static thread_local const Block block(kKept);
    return block.data;
  }

  std::forward_list<Block> blocks_;
  char* next_ = static_cast<char*>(first_block());
  size_t left_ = kKept;
};

// A part of the solver that not every problem needs. It is made from the `arguments` when it is first used.
template <class Part>
class OnDemand {
 public:
  template <class... Arguments>
  explicit OnDemand(Demand, Arguments&... arguments)
      : make_([&arguments...](std::optional<Part>& part) { part.emplace(arguments...); }) {}

  bool was_used() const { return part_.has_value(); }
  Part* operator->() const { return &**this; }
  Part& operator*() const {
    if (!part_) make_(part_);
    return *part_;
  }

 private:
  const std::function<void(std::optional<Part>&)> make_;
  mutable std::optional<Part> part_;
};

}  // namespace jaxipm::JAXIPM_ISA
