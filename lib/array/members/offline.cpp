// Implements lib/array/offline.h, whose path programs rely on.
#include "lib/array/offline.h"

#include <algorithm>

#include "lib/array/members/assembly.h"
#include "lib/array/members/copies.h"
#include "lib/array/state/health.h"
#include "lib/base/text.h"

namespace weft {
namespace {

// With the label's serial number, and then the next.
Task<Status> write_both_pairs(DiskPtr disk, Label label) {
  Channel channel(std::move(disk), [] {});
  co_await write_label(channel, label);
  ++label.serial;
  co_await write_label(channel, label);
  const std::optional<Error>& failure = channel.failure();
  co_return failure ? Status(*failure) : Status();
}

// Each member keeps its own state, so that their labels stay in the same order.
Task<Status> rename_member(DiskPtr disk, std::string name) {
  Result<Candidate> member = co_await read_candidate(disk);
  if (!member) co_return member.error();
  StateMachine machine(std::move(member->state));
  machine.rename(std::move(name));
  member->label.state = machine.state().encode();
  ++member->label.serial;
  co_return co_await write_both_pairs(disk, member->label);
}

Areas areas_for(const Dimensions& dimensions, u64 member_size) {
  if (dimensions.format == 1) return Areas::within(member_size, dimensions.journal_blocks);
  const Segmenting usual = Segmenting::usual(member_size);
  return Areas::for_ring(member_size, dimensions.journal_blocks,
                         {dimensions.segment_blocks.value_or(usual.segment_blocks),
                          dimensions.spare_places.value_or(usual.spare_places)},
                         dimensions.ring);
}

Result<Dimensions> dimensions_for(const Geometry& geometry, u64 member_size, u32 format) {
  if (format < 1 || format > kFormatVersion) {
    return fail(Errc::kInvalid, "there is no format {}; choose one from 1 to {}", format,
                kFormatVersion);
  }
  if (member_size < kMinMemberSize) {
    return fail(Errc::kInvalid, "a member of {} is too small; each needs at least {}",
                format_size(member_size), format_size(kMinMemberSize));
  }
  Dimensions dimensions{.journal_blocks = journal_blocks_for(geometry, member_size),
                        .format = format};
  dimensions.ring = ring_within(areas_for(dimensions, member_size).data_blocks);
  dimensions.blocks = capacity_of(geometry, dimensions.ring);
  if (dimensions.blocks == 0) {
    return fail(Errc::kInvalid,
                "members of {} cannot hold one stripe of this geometry; use larger members, or a "
                "smaller --strip or --tile",
                format_size(member_size));
  }
  return dimensions;
}

}  // namespace

Result<u64> array_size(const Geometry& geometry, u64 member_size) {
  return array_size(geometry, member_size, kFormatVersion);
}

Result<u64> array_size(const Geometry& geometry, u64 member_size, u32 format) {
  const Result<Dimensions> dimensions = dimensions_for(geometry, member_size, format);
  WEFT_TRY(dimensions);
  return dimensions->blocks * kBlockSize;
}

Task<Status> create_array(std::string name, Geometry geometry, std::vector<DiskPtr> disks) {
  return create_array_in_format(std::move(name), std::move(geometry), std::move(disks),
                                kFormatVersion);
}

Task<Status> create_array_in_format(std::string name, Geometry geometry, std::vector<DiskPtr> disks,
                                    u32 format) {
  const Result<Dimensions> dimensions =
      dimensions_for(geometry, std::ranges::min(disks, {}, &Disk::size)->size(), format);
  if (!dimensions) co_return dimensions.error();
  co_return co_await create_array(std::move(name), std::move(geometry), std::move(disks),
                                  *dimensions);
}

Task<Status> create_array(std::string name, Geometry geometry, std::vector<DiskPtr> disks,
                          Dimensions dimensions) {
  const LayoutSpec& spec = geometry.layout->spec();
  WEFT_CHECK(disks.size() == spec.members &&
             geometry.strip_blocks() <= longest_strip(dimensions.journal_blocks));
  Loop& loop = Loop::current();
  State state{.name = std::move(name),
              .secret = loop.random() | 1,
              .tail = Sequence(1),
              .journal_id = loop.random(),
              .activation = loop.random(),
              .clean = true,
              .written = Sequence(1)};
  state.format = dimensions.format;
  if (state.format >= 2) state.log.capacity = log_capacity_for(geometry, dimensions.journal_blocks);
  Shape shape{.geometry = geometry, .ring = dimensions.ring, .blocks = dimensions.blocks};
  shape.current.sparing.resize(spec.spares);
  for (MemberId id(0); id.value < disks.size(); ++id) {
    const Disk& disk = *disks[id.value];
    state.members[id] = {.uuid = Uuid::random(), .path = disk.path(), .size = disk.size()};
    state.disks.set(id, disk.identity());
    shape.current.members.push_back(id);
  }
  shape.target = shape.current;
  state.shapes.push_back(shape);

  Label label{.array = Uuid::random(),
              .applied = state.tail,
              .state = state.encode(),
              .version = state.format};
  Group writes;
  for (const auto& [id, member] : state.members) {
    label.member = member.uuid;
    label.areas = areas_for(dimensions, member.size);
    label.placement = SavedPlacement::fresh(label.areas);
    WEFT_CHECK(label.areas.data_blocks >= dimensions.ring);
    writes.spawn(write_both_pairs(disks[id.value], label));
  }
  co_await writes.join();
  co_return writes.status();
}

namespace {

Task<Result<Examination>> examination_of(Task<Result<Candidate>> read) {
  const Result<Candidate> candidate = co_await read;
  if (!candidate) co_return candidate.error();
  const Label& label = candidate->label;
  const State& state = candidate->state;
  Examination found{
      .array = describe(state, label.array),
      .member_uuid = label.member.text(),
      .format_version = label.version,
      .generation = state.generation,
      .good_copies = candidate->good_copies,
      .clean = state.clean,
      .journal_bytes = label.areas.journal_blocks * kBlockSize,
      .data_area = {label.areas.data_start().value,
                    label.areas.data_end() - label.areas.data_start()},
      .segmented = label.areas.indexed,
      .spare_bytes = label.areas.spare_places() * label.areas.segment_blocks * kBlockSize};
  if (const std::optional<MemberId> id = state.id_of(label.member)) found.slot = state.slot_of(*id);
  sort_members(found.array);
  co_return found;
}

}  // namespace

Task<Result<Examination>> examine(DiskPtr disk) {
  return examination_of(read_candidate(std::move(disk)));
}

Task<Result<Examination>> examine_any_label(DiskPtr disk) {
  return examination_of(read_any_label(std::move(disk)));
}

Task<Result<Report>> survey(std::string name, std::vector<DiskPtr> disks) {
  return survey(ArrayChoice{std::move(name)}, std::move(disks));
}

Task<Result<Report>> survey(ArrayChoice array, std::vector<DiskPtr> disks) {
  const AssemblyOptions options{std::move(array)};
  Result<Assembly> assembly = co_await assemble(std::move(disks), options);
  if (!assembly) co_return assembly.error();
  const Status quorum = assembly->quorum();
  StateMachine& machine = assembly->machine;
  machine.raise_generation();
  for (const MemberId id : assembly->missing) machine.mark_absent(id);
  Report report = describe(machine.state(), assembly->array);
  if (!quorum) report.trouble = quorum.error().message;
  for (const auto& [id, candidate] : assembly->current) {
    const auto member =
        std::ranges::find(report.members, candidate.label.member.text(), &MemberReport::uuid);
    if (member != report.members.end()) member->rotating = candidate.disk->rotating();
  }
  sort_members(report);
  co_return report;
}

Task<Result<Report>> rename_array(ArrayChoice array, std::string name, std::vector<DiskPtr> disks) {
  const AssemblyOptions options{std::move(array)};
  Result<Assembly> assembly = co_await assemble(std::move(disks), options);
  if (!assembly) co_return assembly.error();
  WEFT_CO_TRY(assembly->quorum());
  for (const auto& [id, candidate] : assembly->current)
    WEFT_CO_TRY(co_await rename_member(candidate.disk, name));
  // One that is out may be faulty. It gets the name anyway when it is taken back.
  for (const Candidate& candidate : assembly->stale) {
    if (why_maybe_a_copy(assembly->state(), candidate, assembly->saw_copies) == nullptr)
      (void)co_await rename_member(candidate.disk, name);
  }
  assembly->machine.rename(name);
  Report report = describe(assembly->state(), assembly->array);
  sort_members(report);
  co_return report;
}

Task<Result<std::vector<DiskPtr>>> without_copies(ArrayChoice array, std::vector<DiskPtr> disks) {
  std::vector<Candidate> candidates;
  for (const DiskPtr& disk : disks) {
    Result<Candidate> candidate = co_await read_candidate(disk);
    if (!candidate) co_return candidate.error();
    candidates.push_back(std::move(*candidate));
  }
  const Result<Selection> selection = select_originals(std::move(candidates), array, false);
  if (!selection) co_return selection.error();
  const std::vector<Candidate>& chosen = selection->chosen;
  const auto tail_of = [](const Candidate& candidate) { return candidate.state.tail; };
  const auto newest = std::ranges::max_element(chosen, {}, tail_of);
  std::vector<DiskPtr> own;
  for (const Candidate& candidate : chosen) {
    const State& state = newest->state;
    const bool stale = state.id_of(candidate.label.member) && candidate.label.applied < state.tail;
    if (!stale || why_maybe_a_copy(state, candidate, selection->saw_copies) == nullptr)
      own.push_back(candidate.disk);
  }
  co_return own;
}

Task<Status> wipe_labels(DiskPtr disk) { co_return co_await erase_labels(*disk); }

}  // namespace weft
