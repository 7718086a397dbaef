#include "daemon/logger.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <syslog.h>
#include <systemd/sd-journal.h>

#include <array>

#include "daemon/event_kinds.h"
#include "lib/admin/history.h"
#include "lib/admin/instance.h"
#include "lib/system/files.h"
#include "lib/system/words.h"

namespace weft {
namespace {

constexpr size_t kMaxWaitingLines = 1024;
constexpr off_t kMaxFileBytes = kMiB / 2;

bool writes_to_journal() {
  struct stat status{};
  return fstat(STDERR_FILENO, &status) == 0 &&
         environment("JOURNAL_STREAM") == fmt::format("{}:{}", status.st_dev, status.st_ino);
}

}  // namespace

// Used by the worker alone.
struct Logger::LogSink {
  void write(Level level, const Event& event) const {
    const std::string message =
        printable(event.kind.empty() ? event.text : event.kind + ": " + describe(event));
    if (journal && send_to_journal(level, event, message)) return;
    if (!path.empty() && lseek(STDERR_FILENO, 0, SEEK_END) > kMaxFileBytes) open_file();
    const std::string prefix = path.empty() ? "weftd:" : format_time(event.time);
    (void)write_all(STDERR_FILENO, fmt::format("{} {}\n", prefix, message), "the log");
  }

  [[nodiscard]] bool send_to_journal(Level level, const Event& event,
                                     const std::string& message) const {
    constexpr std::array kPriorities{LOG_INFO, LOG_WARNING, LOG_ERR};
    std::vector<std::string> fields{
        fmt::format("MESSAGE={}: {}", array, message),
        fmt::format("PRIORITY={}", kPriorities.at(static_cast<size_t>(level))),
        "SYSLOG_IDENTIFIER=weftd", "WEFT_ARRAY=" + array};
    if (!event.kind.empty()) fields.push_back("WEFT_EVENT=" + event.kind);
    if (!event.member.empty()) fields.push_back("WEFT_MEMBER=" + event.member);
    if (event.slot) fields.push_back(fmt::format("WEFT_SLOT={}", event.slot->value));
    const DiskIdentity& disk = event.disk;
    if (!disk.model.empty()) fields.push_back("WEFT_MODEL=" + printable(disk.model));
    if (!disk.serial.empty()) fields.push_back("WEFT_SERIAL=" + printable(disk.serial));
    if (!disk.by_id.empty()) fields.push_back("WEFT_BY_ID=" + printable(disk.by_id));
    std::vector<iovec> parts;
    parts.reserve(fields.size());
    for (std::string& field : fields) parts.push_back({field.data(), field.size()});
    return (sd_journal_sendv)(parts.data(), static_cast<int>(parts.size())) == 0;
  }

  // Starts the file afresh, and keeps the one before it.
  void open_file() const {
    (void)rename(path.c_str(), (path + ".old").c_str());
    Fd file(open(path.c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600));
    if (!file) file = Fd(open("/dev/null", O_WRONLY | O_CLOEXEC));
    dup2(file.get(), STDOUT_FILENO);
    dup2(file.get(), STDERR_FILENO);
  }

  std::string array;
  bool journal = false;
  std::string path{};
};

Logger::Logger(std::string array)
    : output_(std::make_shared<LogSink>(LogSink{std::move(array), writes_to_journal()})),
      worker_(kMaxWaitingLines, std::chrono::seconds(1)) {
  set_log_sink([this](Level level, std::string_view line) {
    post(level, {.time = static_cast<u64>(time(nullptr)), .text = std::string(line)});
  });
}

Logger::~Logger() {
  set_log_sink([](Level, std::string_view) {});
}

void Logger::event(const Event& event) { post(event_kind(event.kind).level, event); }

void Logger::move_to(std::string path) {
  worker_.post([output = output_, path = std::move(path)] {
    output->path = path;
    output->open_file();
  });
}

void Logger::post(Level level, Event event) {
  const u64 dropped = dropped_.exchange(0);
  const bool taken = worker_.post([output = output_, level, event = std::move(event), dropped] {
    if (dropped != 0) {
      output->write(Level::kWarning,
                    {.time = event.time, .text = fmt::format("lines dropped: {}", dropped)});
    }
    output->write(level, event);
  });
  if (!taken) dropped_ += dropped + 1;
}

}  // namespace weft
