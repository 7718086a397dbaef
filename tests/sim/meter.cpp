#include "tests/sim/meter.h"

#include <algorithm>
#include <cstdint>
#include <utility>

#include "lib/runtime/buffer.h"
#include "lib/runtime/task.h"

namespace weft::sim::meter {
namespace {

// Both are relative to the last reset, and so may be negative.
std::int64_t heap_bytes = 0;
std::int64_t peak_bytes = 0;

std::int64_t in_use() { return heap_bytes + static_cast<std::int64_t>(buffer_bytes()); }

// Frames left by earlier runs would serve this one unseen, and a seed would not replay alike.
void empty_frame_pool() {
  for (size_t size = 64; size < 8 * kKiB; size += 128) {
    for (bool pooled = true; pooled;) {
      const std::int64_t before = heap_bytes;
      // The pool's frames come from plain new. This keeps GCC from calling that a mismatch.
      void* volatile frame = detail::PooledFrame::operator new(size);
      ::operator delete(frame);
      pooled = heap_bytes < before;
    }
  }
}

}  // namespace

void add(u64 bytes) {
  heap_bytes += static_cast<std::int64_t>(bytes);
  peak_bytes = std::max(peak_bytes, in_use());
}

void remove(u64 bytes) { heap_bytes -= static_cast<std::int64_t>(bytes); }

void reset() {
  empty_frame_pool();
  heap_bytes -= in_use();
  peak_bytes = 0;
}

u64 take_peak() { return std::max(std::exchange(peak_bytes, 0), in_use()); }

void overlook(const std::function<void()>& work) {
  const std::int64_t used = in_use();
  const std::int64_t peak = peak_bytes;
  work();
  heap_bytes -= in_use() - used;
  peak_bytes = peak;
}

}  // namespace weft::sim::meter
