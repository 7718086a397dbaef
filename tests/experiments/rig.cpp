#include "tests/experiments/rig.h"

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <set>

#include "lib/array/state/shape.h"
#include "lib/store/areas.h"
#include "tools/bench/shelf/drive_model.h"

namespace weft::sim {
namespace {

constexpr u64 kBand = 512 * kKiB;
constexpr u64 kLongestAccess = kMiB;
constexpr size_t kStreamDepth = 16;
constexpr size_t kRecentAccesses = 16;

}  // namespace

// Delays the commands of a disk that takes no time, as the model of a drive says.
class Drive final : public Disk {
 public:
  Drive(DiskPtr disk, const DriveSpec& spec, const Areas& areas, Rig& rig, Duration phase)
      : disk_(std::move(disk)), spec_(spec), model_(spec, phase), areas_(areas), rig_(rig) {}

  [[nodiscard]] const std::string& path() const override { return disk_->path(); }
  [[nodiscard]] u64 size() const override { return disk_->size(); }
  // The papers' drives, which have no cache, keep quiet about it. Their experiments compare plans
  // and layouts, which the engine's scheduling for hard disks would blur.
  [[nodiscard]] bool rotating() const override { return spec_.rotating && spec_.write_cache > 0; }

  Task<Status> readv(MemberOffset offset, std::span<const iovec> parts) override {
    co_await transfer(DriveAction::kRead, offset, parts);
    co_return co_await disk_->readv(offset, parts);
  }

  Task<Status> writev(MemberOffset offset, std::span<const iovec> parts) override {
    co_await transfer(DriveAction::kWrite, offset, parts);
    co_return co_await disk_->writev(offset, parts);
  }

  Task<Status> flush() override {
    if (spec_.write_cache > 0) {
      const bool data = std::exchange(data_unflushed_, false);
      co_await await_answer({DriveAction::kFlush});
      if (data) rig_.tally.data_done = now();
    }
    co_return co_await disk_->flush();
  }

  Task<> drain() { return arm_.join(); }

 private:
  Task<> transfer(DriveAction action, MemberOffset offset, std::span<const iovec> parts) {
    const u64 start = areas_.data(MemberBlock(0)).value;
    const u64 bytes = areas_.data_blocks * kBlockSize;
    const bool data = offset.value >= start && offset.value < start + bytes;
    u64 place = offset.value < start ? offset.value : spec_.capacity - (size() - offset.value);
    if (data) {
      const u64 at = offset.value - start;
      const u64 stride = (spec_.capacity - start) / divide_up(bytes, kBand);
      place = start + (rig_.scattered ? at / kBand * stride + at % kBand : spec_.capacity / 2 + at);
    }
    DriveCommand command{action, place, place};
    for (const iovec& part : parts) command.end += part.iov_len;
    ++rig_.tally.commands;
    rig_.tally.data_commands += data ? 1 : 0;
    co_await await_answer(command);
    if (data) rig_.tally.data_done = now();
    data_unflushed_ |= data && action == DriveAction::kWrite;
  }

  Task<> await_answer(DriveCommand command) {
    const DriveModel::Ticket ticket = model_.submit(command, now());
    submitted_.notify_all();
    if (arm_.running() == 0) arm_.spawn(follow_model());
    while (answered_.erase(ticket) == 0) co_await progress_.wait();
  }

  Task<> follow_model() {
    while (const std::optional<Instant> next = model_.next_event()) {
      if (*next > now()) co_await submitted_.wait_until(*next);
      for (const DriveModel::Ticket ticket : model_.collect(now())) answered_.insert(ticket);
      const Duration busy = model_.times().positioning + model_.times().transfer;
      rig_.tally.busy += busy - std::exchange(tallied_, busy);
      if (!answered_.empty()) progress_.notify_all();
    }
  }

  DiskPtr disk_;
  DriveSpec spec_;
  DriveModel model_;
  Areas areas_;
  Rig& rig_;
  Duration tallied_{};
  bool data_unflushed_ = false;
  std::set<DriveModel::Ticket> answered_;
  Signal submitted_;
  Signal progress_;
  Group arm_;
};

void require(const Status& status) {
  if (status) return;
  fmt::print(stderr, "weft-experiment: {}\n", status.error().message);
  std::exit(1);  // NOLINT(concurrency-mt-unsafe)
}

Rig::Rig(const RigSpec& spec, World& world)
    : spec_(spec),
      world_(world),
      pattern_(spec.geometry.data_blocks() * kBlockSize + kLongestAccess) {
  spec_.settings.auto_rebuild = false;
  const u64 period = pattern_.size() - kLongestAccess;
  for (u64 at = 0; at < pattern_.size(); at += sizeof(u64)) {
    const u64 word = Random(at % period).next();
    std::memcpy(pattern_.data() + at, &word, sizeof(word));
  }
}

Rig::~Rig() = default;

void Rig::run(const RigSpec& spec, const std::function<Task<>(Rig&)>& experiment) {
  World world(1);
  Rig rig(spec, world);
  world.loop.run(rig.conduct(experiment));
}

Task<> Rig::conduct(const std::function<Task<>(Rig&)>& experiment) {
  const Geometry& geometry = spec_.geometry;
  const u64 stripes = geometry.layout->stripes_within(spec_.data / geometry.strip);
  const u64 least_journal = journal_blocks_for(geometry, 0);
  co_await world_.create(geometry, stripes * geometry.data_blocks(), 0,
                         std::max(spec_.journal / kBlockSize, least_journal) - least_journal);
  std::vector<DiskPtr> disks;
  for (Medium& medium : world_.media) {
    medium.image.share_equal_blocks();
    medium.service_time = [](MemberOffset, u64) { return Duration(); };
    drives_.push_back(std::make_shared<Drive>(
        world_.open_disk(medium), spec_.drive, Areas::within(medium.size, world_.journal_blocks),
        *this, Duration(world_.random.below(spec_.drive.revolution.count()))));
    disks.push_back(drives_.back());
  }
  const OpenOptions options{"sim", spec_.settings};
  Result<std::unique_ptr<Engine>> opened = co_await Engine::open(world_, disks, options);
  if (!opened) require(opened.error());
  world_.engine = std::move(*opened);
  co_await experiment(*this);
  require(co_await world_.stop());
  for (const std::shared_ptr<Drive>& drive : drives_) co_await drive->drain();
}

ConstBytes Rig::contents(u64 offset, u64 length) const {
  WEFT_CHECK(length <= kLongestAccess);
  return pattern_.bytes().subspan(offset % (pattern_.size() - kLongestAccess), length);
}

Task<> Rig::read(u64 offset, u64 length) {
  const Buffer buffer(length);
  require(co_await engine().device().read(ArrayOffset(offset), buffer.bytes()));
  WEFT_CHECK(std::memcmp(buffer.data(), contents(offset, length).data(), length) == 0);
}

Task<> Rig::write(u64 offset, u64 length, bool fua) {
  require(co_await engine().device().write(ArrayOffset(offset), contents(offset, length), fua));
}

Task<> Rig::flush() const { require(co_await engine().device().flush()); }

Task<Duration> Rig::stream(bool writing) {
  const Instant start = now();
  Group accesses;
  for (u64 at = 0; at < size(); at += kLongestAccess) {
    const u64 length = std::min(kLongestAccess, size() - at);
    accesses.spawn(writing ? write(at, length, false) : read(at, length));
    co_await accesses.join(kStreamDepth - 1);
  }
  co_await accesses.join();
  co_await flush();
  co_return now() - start;
}

struct Rig::Trial {
  Load load;
  Random random;
  std::deque<u64> recent{};
  u32 finished = 0;
  Instant start{};
  Instant end{};

  // Never close to a recent access. The engine would see a stream, or find it in the cache, far
  // more often than on an array of full size.
  u64 pick(u64 size, u64 alignment) {
    const u64 near = std::min(5 * load.length, size / (4 * kRecentAccesses));
    for (;;) {
      const u64 at = round_down(random.below(size - load.length + 1), alignment);
      if (std::ranges::any_of(recent, [&](u64 old) { return at < old + near && old < at + near; }))
        continue;
      if (recent.size() == kRecentAccesses) recent.pop_front();
      return recent.emplace_back(at);
    }
  }
};

Task<> Rig::run_client(Trial& trial) {
  const Load& load = trial.load;
  while (trial.finished < load.clients + load.accesses) {
    const u64 at = trial.pick(size(), std::min(load.length, spec_.geometry.strip));
    Task<> access = load.write ? write(at, load.length, true) : read(at, load.length);
    co_await access;
    if (++trial.finished == load.clients) trial.start = now();
    if (trial.finished == load.clients + load.accesses) trial.end = now();
  }
}

Task<Duration> Rig::apply(Load load) {
  Trial trial{load, Random(world_.random.next())};
  Group clients;
  for (u32 i = 0; i < load.clients; ++i) clients.spawn(run_client(trial));
  co_await clients.join();
  for (const std::shared_ptr<Drive>& drive : drives_) co_await drive->drain();
  co_return (trial.end - trial.start) * load.clients / load.accesses;  // Little's law.
}

Task<> Rig::fail(u32 slot) const { require(co_await engine().fail(Slot(slot))); }

Task<Duration> Rig::rebuild() {
  require(co_await engine().rebuild());
  const Instant start = now();
  co_await world_.wait_for_jobs();
  WEFT_CHECK(engine().report().health == Health::kSpared);
  co_return tally.data_done - start;
}

Task<> Rig::resize_cache(u64 bytes) {
  spec_.settings.cache_size = bytes;
  require(co_await engine().configure(spec_.settings));
}

}  // namespace weft::sim
