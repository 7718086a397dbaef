// The limits of memory, from a procfs and cgroups that are made of plain files.
#include "lib/system/machine_memory.h"

#include <fmt/format.h>

#include <filesystem>

#include "tests/io/support.h"

namespace weft {
namespace {

class MemoryLimits : public testing::Test {
 protected:
  void SetUp() override {
    put("proc/meminfo", "MemTotal:       16777216 kB\nMemFree: 5 kB\nMemAvailable:    1024 kB\n");
  }

  void put(const std::string& name, const std::string& text) {
    std::filesystem::create_directories(std::filesystem::path(scratch_.path(name)).parent_path());
    write_file(scratch_.path(name), text);
  }
  void mount(const char* root, const char* folder, const char* kind) {
    mounts_ += fmt::format("30 1 0:30 {} {} rw - {}\n", root, scratch_.path(folder), kind);
    put("proc/self/mountinfo", mounts_);
  }
  [[nodiscard]] MachineMemory found() const { return machine_memory(scratch_.path("proc")); }

 private:
  Scratch scratch_;
  std::string mounts_;
};

TEST_F(MemoryLimits, WithoutCgroups) {
  EXPECT_EQ(found().total, 16 * kGiB);
  EXPECT_EQ(found().available, kMiB);
  EXPECT_FALSE(found().cgroup_limit);
  EXPECT_FALSE(machine_memory("/nonexistent").total);
}

TEST_F(MemoryLimits, TheLowestAncestorCounts) {
  mount("/", "v2", "cgroup2 cgroup2 rw");
  put("proc/self/cgroup", "0::/a.slice/b:c.service\n");
  put("v2/a.slice/b:c.service/memory.max", "max\n");
  put("v2/other/memory.max", "4096\n");
  EXPECT_FALSE(found().cgroup_limit);
  put("v2/a.slice/b:c.service/memory.max", "2147483648\n");
  EXPECT_EQ(found().cgroup_limit, 2 * kGiB);
  put("v2/a.slice/memory.high", "1073741824\n");
  EXPECT_EQ(found().cgroup_limit, kGiB);
  put("v2/memory.max", "1048576\n");
  EXPECT_EQ(found().cgroup_limit, kMiB);
}

TEST_F(MemoryLimits, VersionOneInAContainer) {
  mount("/box", "cpu", "cgroup cgroup rw,cpu");
  mount("/box", "memory", "cgroup cgroup rw,memory");
  mount("/bo", "elsewhere", "cgroup cgroup rw,memory");
  put("proc/self/cgroup", "5:cpu:/box/small\n4:memory:/box/job\n0::/\n");
  for (const char* folder : {"cpu", "memory/small", "elsewhere"})
    put(std::string(folder) + "/memory.limit_in_bytes", "4096\n");
  put("memory/job/memory.limit_in_bytes", "9223372036854771712\n");
  EXPECT_FALSE(found().cgroup_limit);
  put("memory/memory.limit_in_bytes", "2147483648\n");
  EXPECT_EQ(found().cgroup_limit, 2 * kGiB);
  put("memory/memory.stat", "cache 0\nhierarchical_memory_limit 1073741824\n");
  EXPECT_EQ(found().cgroup_limit, kGiB);
}

}  // namespace
}  // namespace weft
