/* An event's sentence, as `Event.message` gives it. It needs no printf, which firmware may lack. */
#include <math.h>

#include "stream.h"

enum { MOST_DIGITS = 64 };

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

static const char *form_of(const calad_event *event) {
    static const char *const forms[] = MESSAGES;
    const int is_level = event->cause == CALAD_DEVIATION || event->cause == CALAD_RANGE;
    const int is_unmeasured =
        event->cause == CALAD_NO_CAUSE && event->measured == 0 && event->expected == 0;
    if ((size_t)event->cause >= sizeof forms / sizeof *forms || is_unmeasured ||
        !event->channel_count)
        return UNMEASURED;
    return is_level && fabs(event->measured) < STOPPED_SHARE * fabs(event->expected)
               ? STOPPED
               : forms[event->cause];
}

static void put_word(writer *out, const char *word) {
    if (*word) put(out, ' ');
    put_text(out, word);
}

static const char *title_of(const calad_model *model, int32_t c) {
    const char *name = calad_channel_name(model, c);
    return name && model->feed.has_knowledge ? nth_text(model->titles, c) : name;
}

static void put_field(writer *out, const calad_model *model, const calad_event *event, char field) {
    const double gap = event->measured - event->expected;
    const int tells_no_gap = event->cause == CALAD_FROZEN || event->cause == CALAD_UNJUDGED;
    const double size = tells_no_gap ? fabs(event->measured) / 100 : fabs(gap);
    const int decimals = (int)clip(1 - floor(log10(size > 0 ? size : 1)), 0, MOST_DECIMALS);
    for (int i = 0; (field == 'a' || (field == 'n' && !i)) && i < event->channel_count &&
                    i < CALAD_MOST_BLAMED;
         i++) {
        put_text(out, i ? ", " : "");
        put_text(out, title_of(model, event->channels[i]));
    }
    if (field == 'a' && !event->channel_count) put_text(out, WHOLE_MACHINE);
    if (field == 'm') {
        put_number(out, event->measured, decimals);
        put_word(out, calad_unit(model, event->channels[0]));
        if (event->cause == CALAD_NO_CAUSE && calad_counts(model, event->channels[0]))
            put_word(out, PER_ROW);
    }
    if (field == 'e') put_number(out, event->expected, decimals);
    if (field == 'g') {
        put_number(out, fabs(gap), decimals);
        put_word(out, gap > 0 ? "above" : "below");
    }
    if (field == 's') put_text(out, gap > 0 ? "more" : "less");
}

static void put_known(writer *out, const calad_description *about, char field) {
    if (field == 'k') put_text(out, about->known_as);
    if (field == 'l') put_number(out, 100 * about->likeness, 0);
    if (field == 'a' && *about->advice) {
        put_text(out, BEFORE_ADVICE);
        put_text(out, about->advice);
    }
}

/* With `about`, the form is that of a named fault. */
static void fill_in(writer *out, const char *form, const calad_model *model,
                    const calad_event *event, const calad_description *about) {
    for (; *form; form++) {
        if (*form != '{') {
            put(out, *form);
            continue;
        }
        if (about)
            put_known(out, about, form[1]);
        else
            put_field(out, model, event, form[1]);
        while (*form != '}') form++;
    }
    if (out->bytes) out->text[out->length < out->bytes ? out->length : out->bytes - 1] = 0;
}

size_t calad_event_message(const calad_model *model, const calad_event *event, char *text,
                           size_t bytes) {
    writer out = {text, text ? bytes : 0, 0};
    fill_in(&out, form_of(event), model, event, NULL);
    return out.length;
}

size_t calad_named_message(const calad_stream *stream, const calad_event *event, char *text,
                           size_t bytes) {
    writer out = {text, text ? bytes : 0, 0};
    calad_description about;
    if (!calad_event_description(stream, event, &about, sizeof about) && *about.known_as)
        fill_in(&out, KNOWN, stream->model, event, &about);
    fill_in(&out, form_of(event), stream->model, event, NULL);
    return out.length;
}
