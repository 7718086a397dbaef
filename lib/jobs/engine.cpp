// Engine: activation, closing and reports.
#include "lib/array/state/health.h"
#include "lib/jobs/engine_parts.h"

namespace weft {

Engine::Engine(std::unique_ptr<Parts> parts) : parts_(std::move(parts)) {}

Engine::~Engine() = default;

Task<Result<std::unique_ptr<Engine>>> Engine::open(Host& host, std::vector<DiskPtr> disks,
                                                   OpenOptions options) {
  auto parts = std::make_unique<Parts>(host, options);
  const Mode mode = options.read_only ? Mode::kReadOnly : Mode::kWritable;
  Result<std::vector<Candidate>> stale =
      co_await parts->array.open(disks, options.name, mode, options.force);
  if (!stale && stale.error().code == Errc::kNoSpace && !disks.empty() &&
      !parts->members.state.shapes.empty()) {
    // It can be read meanwhile, and takes writes once there is space.
    stale = co_await parts->array.open(disks, options.name, Mode::kReadOnly, options.force);
  }
  if (!stale) {
    (void)co_await parts->array.close();
    co_return stale.error();
  }
  const Report report = describe(parts->members.state, parts->members.array);
  parts->members.announce("started", fmt::format("the array is {}", name_of(report.health)));
  for (const auto& [id, member] : parts->members.state.members) {
    if (member.presence == Presence::kAbsent)
      parts->members.announce("member-absent", "it is missing or out of date", id);
  }
  co_await parts->supervisor.emplace(host, parts->array).start(std::move(*stale));
  // The cache that the last process left may have had another size. If it must stay, it works.
  (void)co_await parts->array.configure(options.settings);
  co_return std::make_unique<Engine>(std::move(parts));
}

Task<Status> Engine::close() {
  co_await parts_->volume.retry_if_full();
  co_await parts_->supervisor->stop();
  const Status status = co_await parts_->array.close();
  parts_->members.announce("stopped",
                           status ? "the array was stopped in order" : status.error().message);
  co_return status;
}

BlockDevice& Engine::device() { return parts_->array; }

bool Engine::lost_unflushed_writes() const { return parts_->array.lost_unflushed_writes(); }

Task<Status> Engine::configure(Settings settings) { return parts_->array.configure(settings); }

Report Engine::report() const {
  const Membership& members = parts_->members;
  Report report = describe(members.state, members.array);
  auto described = report.members.begin();
  for (const auto& [id, held] : members.state.members) {
    MemberReport& member = *described++;
    if (const Member* open = members.member(id)) {
      member.traffic = open->channel.traffic();
      member.slow = open->slow;
    }
    if (held.presence == Presence::kIn && members.is_in_doubt(id))
      member.state = MemberState::kAbsent;
  }
  sort_members(report);
  if (!members.serving() || (members.mode() != Mode::kWritable && !parts_->volume.read_only)) {
    report.health = Health::kFailed;
    report.failures_tolerated = 0;
    report.trouble = members.suspension().message;
  }
  report.size = parts_->array.size();
  report.client = parts_->array.traffic();
  report.dirty_bytes = parts_->array.dirty_bytes();
  report.full_journals = parts_->volume.journal.times_full();
  report.xor_bytes = parts_->volume.xor_bytes;
  parts_->supervisor->annotate(report);
  return report;
}

Result<Location> Engine::locate(ArrayOffset offset) const {
  const Membership& members = parts_->members;
  const State& state = members.state;
  if (offset.value >= parts_->array.size()) {
    return weft::fail(Errc::kInvalid, "offset {} is beyond the array, which has {} bytes",
                      offset.value, parts_->array.size());
  }
  const ArrayBlock block = block_of(offset);
  const Shape& shape = state.shapes[state.shape_of(block)];
  const Code& code = shape.code();
  const Stripe stripe = shape.stripe_of(block);
  const auto index = static_cast<u32>(block - shape.start_of(stripe));
  const u32 lanes = shape.geometry.lanes();
  const StripeMap map = members.map(shape, stripe);
  Location found;
  for (u32 position = 0; position < code.positions(); ++position) {
    const StripLocation& location = map[position / code.elements()][0];
    const MemberRecord& held = state.members.at(location.id);
    const Areas areas = location.member != nullptr
                            ? location.member->areas()
                            : Areas::within(held.size, members.journal_blocks);
    found.stripe.push_back(
        {.slot = state.slot_of(location.id),
         .path = held.path,
         .offset = areas.data(block_at(shape, location, position, index % lanes)) +
                   offset.value % kBlockSize,
         .parity = !code.is_home(position)});
  }
  found.place = found.stripe[code.home(index / lanes).value_or(0)];
  return found;
}

}  // namespace weft
