#include "daemon/array_host.h"

#include "daemon/cache_sizing.h"
#include "daemon/event_kinds.h"
#include "lib/admin/config_file.h"
#include "lib/admin/default_cache.h"
#include "lib/admin/last_use_file.h"
#include "lib/admin/signature.h"
#include "lib/admin/takeover.h"
#include "lib/base/text.h"
#include "lib/runtime/buffer.h"
#include "lib/runtime/ring.h"

namespace weft {
namespace {

using std::chrono::milliseconds;
using std::chrono::seconds;

constexpr size_t kMaxWaitingEvents = 1024;

void warn_unless(const Status& status, std::string_view what) {
  if (!status) log(Level::kWarning, "{}: {}", what, status.error().message);
}

}  // namespace

ArrayHost::ArrayHost(const Instance& instance, const ServeOptions& options, Config& config,
                     Logger& logger)
    : instance_(instance),
      options_(options),
      config_(config),
      logger_(logger),
      finder_(search()),
      stale_paths_(disk_options().timeout),
      remembered_uuid_(config.uuid),
      remembered_paths_(config.members),
      remembered_use_(finder_.search().last_use),
      history_(std::make_shared<HistoryWriter>(instance.history_file())),
      files_(kMaxWaitingEvents, seconds(10)),
      notifier_(instance.name(), config) {}

DiskOptions ArrayHost::disk_options() const {
  return {.read_only = options_.read_only,
          .shared = config_.shared_members,
          .timeout = [&config = config_] { return config.array.member_timeout; }};
}

Finder::Search ArrayHost::search() const {
  const bool given = !options_.members.empty();
  Finder::Search search{.name = instance_.name(),
                        .uuid = options_.uuid,
                        .paths = options_.members,
                        .only_paths = given,
                        .disk = disk_options(),
                        .last_use = load_last_use(instance_.last_use_file()),
                        .take_reused = options_.read_only && options_.force};
  if (!given && (options_.uuid.empty() || options_.uuid == config_.uuid)) {
    search.uuid = config_.uuid;
    search.paths = config_.members;
  }
  return search;
}

Task<Result<std::unique_ptr<Engine>>> ArrayHost::open_engine(Instant deadline) {
  Finder::FoundMembers gathering;
  co_await finder_.gather(gathering);
  if (!finder_.is_satisfied_by(gathering) && now() < deadline) {
    log(Level::kInfo, "waiting up to {} for late members",
        format_seconds(std::chrono::duration<double>(config_.member_wait).count()));
  }
  while (!finder_.is_satisfied_by(gathering) && !finder_.given_up() && now() < deadline) {
    co_await sleep_for(milliseconds(250));
    co_await finder_.gather(gathering);
  }
  if (finder_.given_up()) co_return fail(Errc::kShutdown, "stopped before the array had started");
  WEFT_CO_TRY(co_await check_problems(gathering));
  if (gathering.disks.empty()) {
    const bool named = !options_.members.empty() || !options_.uuid.empty();
    if (!named && config_.members.empty()) co_return instance_.unknown();
    co_return explain(fail(Errc::kNotFound,
                           "no member of array {0} was found; connect them, or say where they "
                           "are: weft start {0} MEMBER...",
                           instance_.name()));
  }
  WEFT_CO_TRY(co_await guard(gathering));
  if (gathering.report) co_await stale_paths_.clear_in(*gathering.report);
  Result<std::unique_ptr<MemoryFile>> memory = MemoryFile::open(instance_.memory_file());
  if (!memory) co_return memory.error();
  memory_ = std::move(*memory);

  auto engine = co_await open_on(gathering);
  if (!engine) co_return explain(engine.error());
  release_idle_memory();  // Every member's label has been in memory.
  log_problems();
  const std::string uuid = (*engine)->report().uuid;
  finder_.insist_on(uuid);
  visiting_ = !config_.uuid.empty() && uuid != config_.uuid;
  if (visiting_) log_line(Level::kWarning, visitor_warning());
  co_return engine;
}

Task<Result<std::unique_ptr<Engine>>> ArrayHost::open_on(Finder::FoundMembers& gathering) {
  u64& cache_size = config_.array.cache_size;
  const bool fresh = memory_->bytes().empty();
  if (!config_.cache_size_set) {
    const std::function<void()> choose = [&] {
      cache_size = claim_default_cache(instance_, gathering.report, *memory_);
    };
    co_await Ring::current().run_blocking(choose);
  }
  const OpenOptions open{
      instance_.name(),      config_.array,   options_.read_only,         options_.force,
      finder_.search().uuid, remembered_use_, finder_.search().only_paths};
  auto engine = co_await Engine::open(*this, std::move(gathering.disks), open);
  if (config_.cache_size_set) co_return engine;
  if (!engine && fresh) (void)memory_->reset(0);
  // A cache that was left keeps its size while its writes cannot be stored, or there is no room.
  const u64 size = size_of_cache_in(*memory_, gathering.report).value_or(cache_size);
  if (engine && !(*engine)->has_cache_of(cache_size) && size != cache_size) {
    cache_size = size;
    (void)co_await (*engine)->configure(config_.array);
  }
  co_return engine;
}

// Shared disks are claimed now only if they are this array's, and it is about to be written to.
Task<Status> ArrayHost::guard(Finder::FoundMembers& gathering) {
  const std::optional<Report>& report = gathering.report;
  const bool writing = !options_.read_only && report && report->health != Health::kFailed;
  if (!writing) WEFT_CO_TRY(co_await heartbeat_.check(gathering.disks));
  std::vector<DiskPtr> ours;
  for (const DiskPtr& disk : std::exchange(gathering.disks, {})) {
    Result<Examination> label = Error{};
    if (writing && disk->shared()) label = co_await examine(disk);
    if (label && label->array.uuid == report->uuid &&
        std::ranges::count(report->members, disk->path(), &MemberReport::path) > 0) {
      ours.push_back(disk);
    } else {
      gathering.disks.push_back(heartbeat_.guard(disk));
    }
  }
  WEFT_CO_TRY(co_await heartbeat_.acquire(ours));
  gathering.disks.insert(gathering.disks.end(), ours.begin(), ours.end());
  co_return Status();
}

Task<> ArrayHost::close() {
  Group closing;
  closing.spawn(heartbeat_.release());
  closing.spawn(finder_.close());
  closing.spawn(stale_paths_.close());
  co_await closing.join();
}

// Starting without a member that is there, but out of reach, would only make it stale. One that is
// out already may be held by the last daemon, for as long as a command to it hangs.
Task<Status> ArrayHost::check_problems(const Finder::FoundMembers& gathering) const {
  const std::vector<Finder::Problem> problems = finder_.problems();
  for (const Finder::Problem& problem : problems) {
    if (is_uri(problem.path)) continue;
    const Errc code = problem.error.code;
    if (code == Errc::kUnsupported || (code == Errc::kPermission && geteuid() != 0))
      co_return problem.error;
    if (code != Errc::kBusy) continue;
    const bool left = co_await finder_.has_left(problem.path, gathering);
    if (!left) co_return problem.error;
  }
  co_return Status();
}

Error ArrayHost::explain(Error error) const {
  stale_paths_.clear_in(error.message);
  const std::vector<Finder::Problem> problems = finder_.problems(true);
  if (error.code != Errc::kNotFound || problems.empty()) return error;
  const std::string more =
      problems.size() > 1 ? fmt::format(", and {} more", problems.size() - 1) : "";
  error.message += fmt::format(" ({}{})", problems[0].error.message, more);
  return error;
}

void ArrayHost::log_problems() {
  std::set<std::string> present;
  for (const auto& [path, error] : finder_.problems(true)) {
    if (!logged_problems_.contains(error.message)) log_line(Level::kWarning, error.message);
    present.insert(error.message);
  }
  logged_problems_ = std::move(present);
}

Task<std::vector<DiskPtr>> ArrayHost::find_members(std::vector<std::string> held,
                                                   std::vector<std::string> last_seen) {
  std::vector<DiskPtr> found =
      co_await finder_.find(std::move(held), std::move(last_seen), milliseconds(500));
  for (DiskPtr& disk : found) disk = heartbeat_.guard(disk);
  log_problems();
  co_return found;
}

Task<Result<DiskPtr>> ArrayHost::claim(std::string path, bool overwrite) {
  const Result<DiskPtr> disk = co_await open_disk(std::move(path), disk_options());
  if (!disk) co_return disk;
  co_return heartbeat_.guard(overwrite ? cleared_at_first_write(*disk) : *disk);
}

Task<Result<DiskPtr>> ArrayHost::open_member(std::string path, bool overwrite) {
  const Result<DiskPtr> disk = co_await claim(std::move(path), overwrite);
  if (disk) look_at((*disk)->path());
  co_return disk;
}

Task<Status> ArrayHost::check_not_reused(DiskPtr disk) {
  const Result<Examination> label = co_await examine(disk);
  if (!label) co_return Status();  // The array refuses it, and says why.
  co_return co_await weft::check_not_reused(disk, *label);
}

std::string ArrayHost::visitor_warning() const {
  return fmt::format(
      "this is not the {0} that this machine knows ({1}), and the next start takes that one again; "
      "to keep both, stop this one and give it another name: weft rename {0} NEW MEMBER...; to "
      "keep "
      "only this one, remove the uuid line from {2}",
      instance_.name(), config_.uuid, instance_.config_file());
}

void ArrayHost::add_warnings(Report& report) const {
  const auto is_absent = [](const MemberReport& member) {
    return member.state == MemberState::kAbsent && !member.offline;
  };
  if (std::ranges::none_of(report.members, is_absent)) return;
  for (const auto& [path, error] : finder_.problems(true)) {
    if (error.code == Errc::kRefused) report.warnings.push_back(error.message);
  }
}

std::vector<EventCount> ArrayHost::event_counts() const {
  std::vector<EventCount> counts;
  for (const EventKind& kind : kNotableEvents) {
    const auto found = event_counts_.find(kind.name);
    counts.push_back({std::string(kind.name), found == event_counts_.end() ? 0 : found->second});
  }
  return counts;
}

void ArrayHost::record(const Event& event) {
  ++event_counts_[event.kind];
  logger_.event(event);
  files_.post([history = history_, event] {
    warn_unless(history->append(event), "the event is not in the history");
  });
}

void ArrayHost::notify(const Event& told) {
  Event event = told;
  stale_paths_.clear_in(event);
  record(event);
  eventful_.notify_all();
  notifier_.post(event);
}

void ArrayHost::remember(const Report& report) {
  if (options_.read_only || visiting_) return;
  if (LastUse use = LastUse::of(report); use != remembered_use_) {
    remembered_use_ = use;
    files_.post([file = instance_.last_use_file(), use = std::move(use)] {
      warn_unless(save_last_use(file, use), "the members' disks are not remembered");
    });
  }
  std::vector<std::string> paths = member_paths(report);
  if (report.uuid == remembered_uuid_ && paths == remembered_paths_) return;
  remembered_uuid_ = report.uuid;
  remembered_paths_ = std::move(paths);
  files_.post(
      [file = instance_.config_file(), edits = edits_to_remember(report.uuid, remembered_paths_)] {
        warn_unless(update_config(file, edits), "the members' paths are not remembered");
      });
}

Task<> ArrayHost::save() {
  const std::function<void()> drain = [this] { files_.drain(); };
  co_await Ring::current().run_blocking(drain);
}

Task<Result<std::string>> ArrayHost::test_event() {
  const Event event{.time = Loop::current().wall_clock(),
                    .kind = "test",
                    .text = "this is a test, and nothing is wrong"};
  record(event);
  co_return co_await notifier_.test(event);
}

}  // namespace weft
