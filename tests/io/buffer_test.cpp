#include <cstring>

#include "lib/base/random.h"
#include "tests/io/support.h"

namespace weft {
namespace {

// Each is marked at both ends of every block with its place in the list.
TEST(Buffer, NoneOverlapsAnotherOrLosesItsContents) {
  Random random(1);
  std::vector<Buffer> buffers(200);
  for (int step = 0; step < 4000; ++step) {
    const auto index = static_cast<u8>(random.below(buffers.size()));
    Buffer& buffer = buffers[index];
    for (size_t at = 0; at < buffer.size(); at += kBlockSize) {
      ASSERT_EQ(buffer.data()[at], index);
      ASSERT_EQ(buffer.data()[std::min(at + kBlockSize, buffer.size()) - 1], index);
    }
    buffer = Buffer(random.between(1, kBlockSize << random.below(random.one_in(500) ? 14 : 9)));
    ASSERT_EQ(reinterpret_cast<uintptr_t>(buffer.data()) % kBlockSize, 0U);
    std::memset(buffer.data(), index, buffer.size());
    if (random.one_in(200)) release_idle_memory();
  }
}

}  // namespace
}  // namespace weft
