// Tells the meter of every new and delete. ASan's own forms do not call each other, so all are
// replaced, except those for over-aligned types.
#include <malloc.h>

#include <algorithm>
#include <new>

#include "tests/sim/meter.h"

// Once these two are inlined, GCC takes them for a mismatch.
[[gnu::noinline]] void* operator new(size_t size) {
  void* memory = std::malloc(std::max<size_t>(size, 1));
  WEFT_CHECK(memory != nullptr);
  weft::sim::meter::add(malloc_usable_size(memory));
  return memory;
}

[[gnu::noinline]] void operator delete(void* memory) noexcept {
  weft::sim::meter::remove(malloc_usable_size(memory));
  std::free(memory);
}

void* operator new[](size_t size) { return operator new(size); }
void* operator new(size_t size, const std::nothrow_t& /*tag*/) noexcept {
  return operator new(size);
}
void* operator new[](size_t size, const std::nothrow_t& /*tag*/) noexcept {
  return operator new(size);
}

void operator delete[](void* memory) noexcept { operator delete(memory); }
void operator delete(void* memory, size_t /*size*/) noexcept { operator delete(memory); }
void operator delete[](void* memory, size_t /*size*/) noexcept { operator delete(memory); }
void operator delete(void* memory, const std::nothrow_t& /*tag*/) noexcept {
  operator delete(memory);
}
void operator delete[](void* memory, const std::nothrow_t& /*tag*/) noexcept {
  operator delete(memory);
}
