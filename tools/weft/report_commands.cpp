// The commands that only look: status, wait, events and locate.
#include <algorithm>
#include <map>
#include <thread>

#include "lib/admin/client.h"
#include "lib/base/text.h"
#include "lib/system/files.h"
#include "lib/system/words.h"
#include "tools/weft/commands.h"
#include "tools/weft/console.h"
#include "tools/weft/json_output.h"
#include "tools/weft/status_page.h"

namespace weft {
namespace {

using Clock = std::chrono::steady_clock;
using std::chrono::milliseconds;

std::string status_text(std::span<const ArrayView> views,
                        const std::map<std::string, Report>& earlier, Duration interval) {
  if (views.empty()) return kNoArrays;
  std::vector<std::string> pages;
  for (const ArrayView& view : views) {
    const auto before = earlier.find(view.report.name);
    pages.push_back(
        status_page(view, before == earlier.end() ? nullptr : &before->second, interval));
  }
  return join(pages, "\n");
}

// On standard error, if that is a terminal.
class ProgressLine {
 public:
  ProgressLine() = default;
  ProgressLine(const ProgressLine&) = delete;
  ProgressLine& operator=(const ProgressLine&) = delete;
  ~ProgressLine() { draw(""); }

  void show(const Report& report) const {
    constexpr u64 kCells = 20;
    if (!report.job && !report.rebuild_in) return;
    if (!report.job) {
      const double seconds = std::chrono::duration<double>(*report.rebuild_in).count();
      draw(fmt::format("rebuild starts in {}; to start now: weft rebuild {}",
                       format_seconds(seconds), report.name));
      return;
    }
    const u64 filled =
        std::min(kCells, report.job->done_bytes / (report.job->total_bytes / kCells + 1));
    draw(fmt::format("[{:<{}}] {}", std::string(filled, '#'), kCells, describe(*report.job)));
  }

 private:
  void draw(const std::string& line) const {
    if (terminal_) (void)write_all(STDERR_FILENO, "\r\x1b[K" + line, "progress");
  }

  bool terminal_ = isatty(STDERR_FILENO) == 1;
};

// A job that cannot go on shows as paused.
bool is_at_rest(const ArrayView& view) {
  const Report& report = view.report;
  if (member_to_replace(report) != nullptr &&
      std::ranges::count(view.standbys, StandbyState::kReady, &StandbyReport::state) != 0) {
    return false;
  }
  if (!report.job) return !report.rebuild_in;
  const std::optional<JobOutcome>& last = report.last_job;
  return report.job->paused && last && last->kind == report.job->kind && !last->failure.empty();
}

Result<ArrayView> wait_for_jobs(const Instance& instance, std::optional<Duration> timeout) {
  const ProgressLine progress;
  const Clock::time_point start = Clock::now();
  while (true) {
    Result<ArrayView> view = view_running(instance);
    if (!view && view.error().code != Errc::kBusy) return view;
    if (view && is_at_rest(*view)) return view;
    if (view) progress.show(view->report);
    const Duration waited = Clock::now() - start;
    if (timeout && waited >= *timeout) {
      return fail(Errc::kBusy, "the time is up, and {0} still has work to do; see: weft status {0}",
                  instance.name());
    }
    std::this_thread::sleep_for(
        std::clamp<Duration>(waited / 10, milliseconds(10), milliseconds(500)));
  }
}

std::string event_line(const Event& event) {
  return fmt::format("{}  {:<17}  {}\n", format_time(event.time), printable(event.kind),
                     printable(describe(event)));
}

}  // namespace

Result<int> status_command(const Arguments& arguments) {
  std::map<std::string, Report> earlier;
  Clock::time_point last = Clock::now();
  while (true) {
    const Result<std::vector<ArrayView>> views = view_arrays(arguments.name);
    WEFT_TRY(views);
    const Duration interval = Clock::now() - last;
    last += interval;
    if (arguments.json) {
      print(arguments.name.empty() ? status_json(*views) : status_json(views->front()));
    } else {
      const char* fresh_page = isatty(STDOUT_FILENO) == 1 ? "\x1b[H\x1b[J" : "\n";
      print((arguments.watch ? fresh_page : "") + status_text(*views, earlier, interval));
    }
    int exit_code = 0;
    for (const ArrayView& view : *views) {
      exit_code = std::max(exit_code, view.exit_code());
      earlier[view.report.name] = view.report;
    }
    if (!arguments.watch) return exit_code;
    std::this_thread::sleep_for(std::chrono::seconds(1));
  }
}

Status wait_command(const Instance& instance, const Arguments& arguments) {
  const Result<ArrayView> view = wait_for_jobs(instance, arguments.timeout);
  WEFT_TRY(view);
  const std::optional<JobOutcome>& last = view->report.last_job;
  if (arguments.json) print(status_json(*view));
  if (last && (!last->failure.empty() || last->lost_blocks != 0)) {
    return fail(Errc::kIo, "{}; see: weft status {}", describe(*last), instance.name());
  }
  if (!arguments.json) {
    const std::string condition = condition_of(view->report);
    print(fmt::format("{}{} {}{}\n", last ? describe(*last) + ". " : "", instance.name(),
                      condition == name_of(view->report.health) ? "is " + condition : condition,
                      view->exit_code() == 0 ? "." : "; see: weft status " + instance.name()));
    // Its own job, if it had one, has ended without an outcome.
    for (const MemberReport& member : view->report.members) {
      if (member.state == MemberState::kFailed)
        print(printable(slot_and_name(member)) + " has failed, and is still out.\n");
    }
  }
  return {};
}

Status events_command(const Instance& instance, const Arguments& arguments) {
  if (arguments.test) {
    const Result<ControlReply> reply = ask(instance, {.verb = Verb::kTestEvent});
    WEFT_TRY(reply);
    // An older daemon says nothing.
    report_done(instance, arguments,
                reply->text.empty() ? "The event program took the test event." : reply->text);
    return {};
  }
  const bool running = ask(instance, {.verb = Verb::kSaveEvents}, std::chrono::seconds(15)).ok();
  if (!running && !exists(instance.config_file()) && !exists(instance.history_file()))
    return instance.unknown();
  for (u64 shown = 0;; std::this_thread::sleep_for(milliseconds(250))) {
    const Result<std::vector<PastEvent>> events = read_history(instance.history_file());
    WEFT_TRY(events);
    if (arguments.json && !arguments.follow) {
      print(events_json(*events));
      return {};
    }
    const u64 newest = events->empty() ? 0 : events->back().number;
    for (const auto& [number, event] : *events) {
      // The numbers start again with a new array of the same name.
      if (number > shown || newest < shown)
        print(arguments.json ? event_json(event) : event_line(event));
    }
    shown = newest;
    if (!arguments.follow) return {};
  }
}

Status locate_command(const Instance& instance, const Arguments& arguments) {
  const ArrayOffset offset(arguments.offset.value_or(0));
  const Result<ControlReply> reply = ask(instance, {.verb = Verb::kLocate, .offset = offset});
  WEFT_TRY(reply);
  const Location& location = reply->location.value();
  std::vector<TableRow> rows{{"ROLE", "SLOT", "OFFSET", "MEMBER"}};
  for (const Location::Place& place : location.stripe) {
    rows.push_back({place.parity ? "parity" : "data", std::to_string(place.slot.value),
                    std::to_string(place.offset.value), place.path});
  }
  print(arguments.json
            ? location_json(location)
            : fmt::format("Byte {} is at offset {} of {}. Its stripe:\n{}", offset.value,
                          location.place.offset.value,
                          printable(location.place.path.empty()
                                        ? fmt::format("slot {}", location.place.slot.value)
                                        : location.place.path),
                          table(rows)));
  return {};
}

}  // namespace weft
