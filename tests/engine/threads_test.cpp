// The whole engine on real files with helper threads, which the simulator only imitates.
#include <cstring>

#include "lib/array/offline.h"
#include "lib/array/plain_host.h"
#include "lib/base/random.h"
#include "lib/io/open_disk.h"
#include "lib/jobs/engine.h"
#include "lib/model/geometry.h"
#include "tests/io/support.h"

namespace weft {
namespace {

constexpr u32 kMembers = 7;
constexpr u64 kMemberSize = 32 * kMiB;
constexpr u64 kClients = 8;
constexpr u64 kShare = kMiB;  // Of the array, for each client.

Task<> churn(BlockDevice& device, ArrayOffset start, Bytes model, u64 seed) {
  Random random(seed);
  for (int request = 0; request < 150; ++request) {
    const u64 size = kSectorSize * (random.one_in(4) ? random.between(1, 1024) : 8);
    const u64 at = round_down(random.below(model.size() - size), std::min(size, kBlockSize));
    const Bytes part = model.subspan(round_down(at, kSectorSize), size);
    const ArrayOffset offset = start + static_cast<u64>(part.data() - model.data());
    const Buffer buffer = noise(size, random.next());
    Status status;
    if (random.one_in(2)) {
      status = co_await device.read(offset, buffer.bytes());
      EXPECT_TRUE(same(buffer.bytes(), part)) << "at " << offset.value;
    } else {
      std::memcpy(part.data(), buffer.data(), size);
      status = co_await device.write(offset, buffer.bytes(), random.one_in(8));
    }
    EXPECT_TRUE(works(status));
  }
}

Task<> churn_everywhere(Engine& engine, const Buffer& model, u64 round) {
  Group clients;
  for (u64 i = 0; i < kClients; ++i) {
    clients.spawn(churn(engine.device(), ArrayOffset(i * kShare),
                        model.bytes().subspan(i * kShare, kShare), round * kClients + i));
  }
  co_await clients.join();
}

Task<> live_through_a_rebuild(const Scratch& scratch) {
  std::vector<DiskPtr> disks;
  for (u32 slot = 0; slot < kMembers; ++slot) {
    const DiskOptions options;
    const Result<DiskPtr> disk =
        co_await open_disk(scratch.file(std::to_string(slot), kMemberSize), options);
    disks.push_back(*disk);
  }
  const Geometry geometry = *choose_geometry({}, kMembers, kMemberSize);
  const OpenOptions options{.name = "threads", .settings = {.cache_size = 4 * kMiB}};
  const Status created = co_await create_array(options.name, geometry, disks);
  EXPECT_TRUE(works(created));
  PlainHost host;
  const Result<std::unique_ptr<Engine>> opened = co_await Engine::open(host, disks, options);
  Engine& engine = **opened;

  const Buffer model = Buffer::zeroed(kClients * kShare);
  co_await churn_everywhere(engine, model, 0);
  const Status failed = co_await engine.fail(Slot(2));
  EXPECT_TRUE(works(failed));
  co_await churn_everywhere(engine, model, 1);
  while (engine.report().health != Health::kSpared)
    co_await sleep_for(std::chrono::milliseconds(10));
  co_await churn_everywhere(engine, model, 2);

  const Buffer all(model.size());
  const Status read = co_await engine.device().read(ArrayOffset(0), all.bytes());
  EXPECT_TRUE(works(read) && same(all.bytes(), model.bytes()));
  for (const MemberReport& member : engine.report().members) EXPECT_EQ(member.errors.checksum, 0U);
  const Status closed = co_await engine.close();
  EXPECT_TRUE(works(closed));
}

TEST_F(RingTest, ThreeThreadsServeMembersInMemory) {
  ring->set_threads(3);
  run(live_through_a_rebuild(Scratch("/dev/shm")));
}

TEST_F(RingTest, ThreeThreadsServeMembersOnDisk) {
  ring->set_threads(3);
  run(live_through_a_rebuild(scratch));
}

}  // namespace
}  // namespace weft
