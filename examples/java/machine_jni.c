/* The native half of Machine.java. */
#include <jni.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "calad.h"

typedef struct {
    void *data, *model_memory, *stream_memory;
    calad_model *model;
    calad_stream *stream;
    float score;
} machine;

static machine *of(jlong handle) { return (machine *)(intptr_t)handle; }

static int fails(JNIEnv *env, calad_status status) {
    if (status)
        (*env)->ThrowNew(env, (*env)->FindClass(env, "java/lang/IllegalStateException"),
                         calad_status_text(status));
    return status != CALAD_OK;
}

static jbyteArray bytes_of(JNIEnv *env, const void *data, size_t count) {
    jbyteArray bytes = (*env)->NewByteArray(env, (jsize)count);
    if (bytes) (*env)->SetByteArrayRegion(env, bytes, 0, (jsize)count, data);
    return bytes;
}

JNIEXPORT void JNICALL Java_Machine_free(JNIEnv *env, jclass type, jlong handle) {
    (void)env, (void)type;
    if (!handle) return;
    free(of(handle)->data);
    free(of(handle)->model_memory);
    free(of(handle)->stream_memory);
    free(of(handle));
}

JNIEXPORT jlong JNICALL Java_Machine_open(JNIEnv *env, jclass type, jbyteArray model) {
    const jsize bytes = (*env)->GetArrayLength(env, model);
    machine *m = calloc(1, sizeof *m);
    if (fails(env, m ? CALAD_OK : CALAD_TOO_LITTLE_MEMORY)) return 0;
    m->data = malloc(bytes);
    m->model_memory = malloc(calad_model_bytes());
    if (m->data) (*env)->GetByteArrayRegion(env, model, 0, bytes, m->data);
    calad_status status =
        calad_model_open(m->data, bytes, m->model_memory, calad_model_bytes(), &m->model);
    if (!status) {
        m->stream_memory = malloc(calad_stream_bytes(m->model));
        status = calad_stream_open(m->model, NULL, m->stream_memory, calad_stream_bytes(m->model),
                                   &m->stream);
    }
    if (!fails(env, status)) return (jlong)(intptr_t)m;
    Java_Machine_free(env, type, (jlong)(intptr_t)m);
    return 0;
}

/* Without a row, the events that are open. */
JNIEXPORT jobjectArray JNICALL Java_Machine_push(JNIEnv *env, jclass type, jlong handle,
                                                 jdoubleArray row, jdouble seconds) {
    calad_stream *stream = handle ? of(handle)->stream : NULL;
    calad_result result;
    calad_status status;
    if (row) {
        jdouble *values = (*env)->GetDoubleArrayElements(env, row, NULL);
        const jsize count = (*env)->GetArrayLength(env, row);
        status = isnan(seconds) ? calad_push(stream, values, count, &result)
                                : calad_push_at(stream, values, count, seconds, &result);
        if (!status) of(handle)->score = result.score;
        (*env)->ReleaseDoubleArrayElements(env, row, values, JNI_ABORT);
    } else {
        status = calad_open_events(stream, &result.events, &result.event_count);
    }
    if (fails(env, status)) return NULL;
    type = (*env)->FindClass(env, "Machine$Event");
    jmethodID make = (*env)->GetMethodID(env, type, "<init>", "(ZZJJIDJ[B)V");
    jobjectArray events = (*env)->NewObjectArray(env, result.event_count, type, NULL);
    for (int i = 0; events && i < result.event_count; i++) {
        const calad_event *e = &result.events[i];
        char message[1024];
        calad_details details;
        calad_event_details(stream, e, &details);
        calad_named_message(stream, e, message, sizeof message);
        jbyteArray text = bytes_of(env, message, strlen(message));
        jobject event = (*env)->NewObject(env, type, make, e->kind == CALAD_CONDITION, e->is_open,
                                          (jlong)e->start_row, (jlong)e->end_row, e->channels[0],
                                          details.start_s, (jlong)details.incident, text);
        (*env)->SetObjectArrayElement(env, events, i, event);
        (*env)->DeleteLocalRef(env, event);
        (*env)->DeleteLocalRef(env, text);
    }
    return events;
}

JNIEXPORT jbyteArray JNICALL Java_Machine_name(JNIEnv *env, jclass type, jlong handle,
                                               jint channel) {
    const char *name = handle ? calad_channel_name(of(handle)->model, channel) : NULL;
    (void)type;
    if (fails(env, name ? CALAD_OK : CALAD_WRONG_CHANNELS)) return NULL;
    return bytes_of(env, name, strlen(name));
}

JNIEXPORT jfloat JNICALL Java_Machine_score(JNIEnv *env, jclass type, jlong handle) {
    (void)type;
    return fails(env, handle ? CALAD_OK : CALAD_NULL_ARGUMENT) ? NAN : of(handle)->score;
}

/* Restores `saved`; without it, returns the state. */
JNIEXPORT jbyteArray JNICALL Java_Machine_state(JNIEnv *env, jclass type, jlong handle,
                                                jbyteArray saved) {
    (void)type;
    if (fails(env, handle ? CALAD_OK : CALAD_NULL_ARGUMENT)) return NULL;
    const size_t bytes =
        saved ? (size_t)(*env)->GetArrayLength(env, saved) : calad_state_bytes(of(handle)->model);
    void *state = malloc(bytes);
    if (saved && state) (*env)->GetByteArrayRegion(env, saved, 0, (jsize)bytes, state);
    const calad_status status = saved ? calad_state_restore(of(handle)->stream, state, bytes)
                                      : calad_state_save(of(handle)->stream, state, bytes);
    jbyteArray result = fails(env, status) || saved ? NULL : bytes_of(env, state, bytes);
    free(state);
    return result;
}
