// A warp's working memory: shared memory while that lasts, and then its block's part of the workspace.
#pragma once

#include "gpu/warp.h"

namespace jaxipm::warp {

// It lies at the start of shared memory, and only the first lane changes it.
struct Arena {
  struct Stretch {
    char *next, *end;
  };

  static Arena& current() { return *reinterpret_cast<Arena*>(shared_memory()); }

  static void open(Memory memory) {
    char *const near = shared_memory(), *const far = memory.workspace + block() * memory.bytes;
    Warp::for_each(0, 1, [&](Index) {
      current() = {{near + kOwnBytes, near + memory.shared_bytes}, {far, far + memory.bytes}, 0};
    });
  }

  JAXIPM_CALLED static Writable allocate(Index packs) {
    Arena& arena = current();
    const Index bytes = packs * kLanes * sizeof(double);
    const bool fits = arena.rare == 0 && bytes + kGap <= arena.near.end - arena.near.next;
    Stretch& stretch = fits ? arena.near : arena.far;
    char* const start = stretch.next;
    if (bytes + kGap > stretch.end - start) run_out_of_memory();
    Warp::for_each(0, 1, [&](Index) { stretch.next += bytes + kGap, forbid(start + bytes, kGap); });
    return Writable(reinterpret_cast<double*>(start));
  }

  static constexpr Index kOwnBytes = 128;
#ifdef __SANITIZE_ADDRESS__
  static constexpr Index kGap = kLanes * sizeof(double);
#else
  static constexpr Index kGap = 0;
#endif

  Stretch near, far;
  int rare;  // While it is positive, shared memory is kept for what is used more.
};

// A part of the solver that not every problem needs. Here it is made at once if any may, so that the memory that a
// launch needs is known beforehand.
template <class Part>
class OnDemand {
 public:
  template <class... Arguments>
  explicit OnDemand(Demand demand, Arguments&... arguments) {
    if (demand == kNever) return;
    if (demand == kRarely) Warp::for_each(0, 1, [](Index) { ++Arena::current().rare; });
    new (&part_) Part(arguments...);
    if (demand == kRarely) Warp::for_each(0, 1, [](Index) { --Arena::current().rare; });
  }

  bool was_used() const { return used_; }
  Part* operator->() const { return &**this; }
  Part& operator*() const { return used_ = true, part_; }

 private:
  union {
    mutable Part part_;
  };
  mutable bool used_ = false;
};

}  // namespace jaxipm::warp
