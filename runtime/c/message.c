/* An event's sentence, as `Event.message` gives it. It needs no printf, which firmware may lack. */
#include <math.h>

#include "core.h"

#define STOPPED_SHARE 0.05
enum { MOST_DECIMALS = 12, MOST_DIGITS = 64 };

typedef struct {
    char *text;
    size_t bytes, length;
} writer;

static void put(writer *out, char character) {
    if (out->length + 1 < out->bytes) out->text[out->length] = character;
    out->length++;
}

static void put_text(writer *out, const char *text) {
    while (text && *text) put(out, *text++);
}

static void put_number(writer *out, double value, int decimals) {
    char digits[MOST_DIGITS];
    double rest = rint(fabs(value) * pow(10, decimals));
    int count = 0;
    if (!isfinite(rest)) {
        put(out, '?');
        return;
    }
    if (value < 0 && rest > 0) put(out, '-');
    while (count < MOST_DIGITS && (rest > 0 || count <= decimals)) {
        digits[count++] = (char)('0' + (int)fmod(rest, 10));
        rest = floor(rest / 10);
    }
    while (count--) {
        if (count + 1 == decimals) put(out, '.');
        put(out, digits[count]);
    }
}

/* N is the channel's name, M and E are measured and expected, and G the gap with its side. */
static const char *form_of(const calad_event *event) {
    const int has_stopped = fabs(event->measured) < STOPPED_SHARE * fabs(event->expected);
    const char *stopped = "N has stopped or dropped out: it reads M, where E is expected";
    switch (event->cause) {
    case CALAD_FROZEN:
        return "N is frozen at M";
    case CALAD_DEVIATION:
        return has_stopped ? stopped : "N is G the expected E";
    case CALAD_RANGE:
        return has_stopped ? stopped : "N is G the end of its usual range, E";
    case CALAD_ROUGH:
        return "N moves by M a row, where E is expected";
    case CALAD_SHIFT:
        return "N stays unlike its training: M against E";
    case CALAD_DEAD:
        return "N has no values, while other channels do";
    default:
        return event->channel_count ? "unusual behaviour of A" : "unusual behaviour of the machine";
    }
}

size_t calad_event_message(const calad_model *model, const calad_event *event, char *text,
                           size_t bytes) {
    writer out = {text, text ? bytes : 0, 0};
    const double gap = event->measured - event->expected;
    const double size = event->cause == CALAD_FROZEN ? fabs(event->measured) / 100 : fabs(gap);
    const int decimals = (int)clip(1 - floor(log10(size > 0 ? size : 1)), 0, MOST_DECIMALS);
    for (const char *form = form_of(event); *form; form++) {
        if (*form == 'N' || *form == 'A') {
            for (int i = 0; i < (*form == 'A' ? event->channel_count : 1) && i < CALAD_MOST_BLAMED;
                 i++) {
                put_text(&out, i ? ", " : "");
                put_text(&out, calad_channel_name(model, event->channels[i]));
            }
        } else if (*form == 'M' || *form == 'E') {
            put_number(&out, *form == 'M' ? event->measured : event->expected, decimals);
        } else if (*form == 'G') {
            put_number(&out, fabs(gap), decimals);
            put_text(&out, gap > 0 ? " above" : " below");
        } else {
            put(&out, *form);
        }
    }
    if (out.bytes) text[out.length < out.bytes ? out.length : out.bytes - 1] = 0;
    return out.length;
}
