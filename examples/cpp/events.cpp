// Prints a recording's events. Usage: events MODEL_BIN < rows.csv
#include <cmath>
#include <fstream>
#include <iostream>
#include <iterator>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

#include "calad.h"

namespace {

void check(calad_status status) {
    if (status != CALAD_OK) throw std::runtime_error(calad_status_text(status));
}

// Doubles, since the library wants its memory aligned for them.
std::vector<double> memory(size_t bytes) { return std::vector<double>(bytes / sizeof(double) + 1); }

class Machine {
  public:
    explicit Machine(const std::string &path) {
        std::ifstream file(path, std::ios::binary);
        const std::string bytes(std::istreambuf_iterator<char>(file), {});
        data_ = memory(bytes.size());
        bytes.copy(reinterpret_cast<char *>(data_.data()), bytes.size());
        model_memory_ = memory(calad_model_bytes());
        check(calad_model_open(data_.data(), bytes.size(), model_memory_.data(),
                               calad_model_bytes(), &model_));
        stream_memory_ = memory(calad_stream_bytes(model_));
        check(calad_stream_open(model_, nullptr, stream_memory_.data(), calad_stream_bytes(model_),
                                &stream_));
    }
    Machine(const Machine &) = delete;
    Machine &operator=(const Machine &) = delete;

    // The events that this row opens or closes.
    std::vector<calad_event> push(const std::vector<double> &row) {
        calad_result result;
        check(calad_push(stream_, row.data(), static_cast<int>(row.size()), &result));
        return {result.events, result.events + result.event_count};
    }

    std::vector<calad_event> open_events() {
        const calad_event *events = nullptr;
        int count = 0;
        check(calad_open_events(stream_, &events, &count));
        return {events, events + count};
    }

    void print(const calad_event &event) const {
        std::cout << (event.kind == CALAD_CONDITION ? "condition " : "anomaly ") << event.start_row
                  << ' ' << event.end_row << ' ' << calad_channel_name(model_, event.channels[0])
                  << '\n';
    }

  private:
    std::vector<double> data_, model_memory_, stream_memory_;
    calad_model *model_ = nullptr;
    calad_stream *stream_ = nullptr;
};

std::vector<double> numbers(const std::string &line) {
    std::vector<double> row;
    std::istringstream cells(line + ",");
    for (std::string cell; std::getline(cells, cell, ',');)
        row.push_back(cell.empty() ? NAN : std::stod(cell));
    return row;
}

} // namespace

int main(int count, char **arguments) try {
    Machine machine(count > 1 ? arguments[1] : "model.bin");
    for (std::string line; std::getline(std::cin, line);)
        for (const calad_event &event : machine.push(numbers(line)))
            if (!event.is_open) machine.print(event);
    for (const calad_event &event : machine.open_events()) machine.print(event);
} catch (const std::exception &error) {
    std::cerr << "Error: " << error.what() << '\n';
    return 2;
}
