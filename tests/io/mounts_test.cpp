#include "lib/system/mounts.h"

#include <sys/sysmacros.h>

#include <algorithm>

#include "tests/io/support.h"

namespace weft {
namespace {

TEST(Mounts, PathsAreUnescaped) {
  const Scratch scratch;
  write_file(scratch.path("mountinfo"),
             R"(21 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw
36 21 259:300 /sub /mnt/my\040tank\134\011 rw - xfs /dev/ublkb0 rw
)");
  const std::vector<Mount> mounts = read_mounts(scratch.path("mountinfo"));
  ASSERT_EQ(mounts.size(), 2U);
  EXPECT_EQ(mounts[0].target, "/");
  EXPECT_EQ(mounts[1].device, makedev(259, 300));
  EXPECT_EQ(mounts[1].target, "/mnt/my tank\\\t");
}

TEST(Mounts, TheDefaultIsTheKernelsTable) {
  EXPECT_GE(std::ranges::count(read_mounts(), "/proc", &Mount::target), 1);
}

TEST(Mounts, AMissingTableIsEmpty) { EXPECT_TRUE(read_mounts(Scratch().path("none")).empty()); }

}  // namespace
}  // namespace weft
