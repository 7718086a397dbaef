// A line is number, time, kind, member and text, and then the disk's model, serial number and by-id
// path and the slot, if any is known. They are percent-encoded and separated by tabs.
#include "lib/admin/history.h"

#include <fcntl.h>

#include <array>
#include <ctime>

#include "lib/admin/disk_names.h"
#include "lib/base/text.h"
#include "lib/system/files.h"
#include "lib/system/words.h"

namespace weft {
namespace {

constexpr size_t kMaxTextBytes = 4096;

std::string line_of(const PastEvent& past) {
  const Event& event = past.event;
  std::string disk;
  for (const std::string& field : {event.disk.model, event.disk.serial, event.disk.by_id})
    disk += '\t' + percent_encode(field.substr(0, kMaxTextBytes));
  if (event.slot) disk += fmt::format("\t{}", event.slot->value);
  if (disk == "\t\t\t") disk.clear();
  return fmt::format("{}\t{}\t{}\t{}\t{}{}\n", past.number, event.time, percent_encode(event.kind),
                     percent_encode(event.member),
                     percent_encode(event.text.substr(0, kMaxTextBytes)), disk);
}

}  // namespace

Result<std::vector<PastEvent>> read_history(const std::string& path) {
  const Result<std::string> contents = read_small_file(path);
  WEFT_TRY(contents);
  std::vector<PastEvent> events;
  for (const std::string& line : split(contents->substr(0, contents->rfind('\n') + 1), '\n')) {
    std::vector<std::string> fields = split(line + '\t', '\t');
    if (fields.size() < 5) continue;
    fields.resize(9);
    const std::optional<u64> number = number_in(fields[0]);
    const std::optional<u64> time = number_in(fields[1]);
    if (!number || !time) continue;
    events.push_back({*number,
                      {.time = *time,
                       .kind = percent_decode(fields[2]),
                       .member = percent_decode(fields[3]),
                       .text = percent_decode(fields[4]),
                       .disk = {.model = percent_decode(fields[5]),
                                .serial = percent_decode(fields[6]),
                                .by_id = percent_decode(fields[7])}}});
    if (const std::optional<u64> slot = number_in(fields[8]))
      events.back().event.slot = Slot(static_cast<u32>(*slot));
  }
  return events;
}

std::string format_time(u64 seconds_since_1970) {
  const auto time = static_cast<time_t>(seconds_since_1970);
  tm local{};
  localtime_r(&time, &local);
  std::array<char, 64> text{};
  return {text.data(), strftime(text.data(), text.size(), "%F %T", &local)};
}

std::string describe(const Event& event) {
  const std::string name = event.member.empty() ? event.disk.by_id : event.member;
  std::string who = event.text.find(name) == std::string::npos ? name : "";
  if (event.slot) {
    const std::string slot = fmt::format("slot {}", event.slot->value);
    if (lower(event.text).find(slot + " ") == std::string::npos)
      who = who.empty() ? slot : fmt::format("{} ({})", slot, who);
  } else if (name.empty() && event.kind.starts_with("member-")) {
    who = "a member";
  }
  const std::string disk = describe_disk(event.disk);
  return (who.empty() ? "" : who + ": ") + event.text + (disk.empty() ? "" : " (" + disk + ")");
}

Status HistoryWriter::append(const Event& event) {
  if (size_ >= kMaxHistoryBytes) WEFT_TRY(compact());
  const std::string line = line_of({++last_number_, event});
  const Fd file(open(path_.c_str(), O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0644));
  Status written = file ? write_all(file.get(), line, path_)
                        : Status(errno_error(errno, "cannot write " + path_));
  size_ = written ? size_ + line.size() : kMaxHistoryBytes;
  return written;
}

// Rewrites the file with as many of the newest events as fill three quarters of its limit.
Status HistoryWriter::compact() {
  StagedFile file(path_);
  WEFT_TRY(file.lock());
  const Result<std::vector<PastEvent>> events = read_history(path_);
  WEFT_TRY(events);
  std::string kept;
  for (const PastEvent& past : *events) kept += line_of(past);
  constexpr size_t kKeptBytes = kMaxHistoryBytes / 4 * 3;
  if (kept.size() > kKeptBytes) kept.erase(0, kept.find('\n', kept.size() - kKeptBytes) + 1);
  WEFT_TRY(file.write(kept));
  WEFT_TRY(file.commit());
  if (!events->empty()) last_number_ = events->back().number;
  size_ = kept.size();
  return {};
}

}  // namespace weft
