/* The native half of Machine.java. */
#include <jni.h>
#include <stdlib.h>
#include <string.h>

#include "calad.h"

typedef struct {
    void *data, *model_memory, *stream_memory;
    calad_model *model;
    calad_stream *stream;
} machine;

static machine *of(jlong handle) { return (machine *)(intptr_t)handle; }

static int fails(JNIEnv *env, calad_status status) {
    if (status)
        (*env)->ThrowNew(env, (*env)->FindClass(env, "java/lang/IllegalStateException"),
                         calad_status_text(status));
    return status != CALAD_OK;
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
                                                 jdoubleArray row) {
    calad_stream *stream = handle ? of(handle)->stream : NULL;
    calad_result result;
    calad_status status;
    if (row) {
        jdouble *values = (*env)->GetDoubleArrayElements(env, row, NULL);
        status = calad_push(stream, values, (*env)->GetArrayLength(env, row), &result);
        (*env)->ReleaseDoubleArrayElements(env, row, values, JNI_ABORT);
    } else {
        status = calad_open_events(stream, &result.events, &result.event_count);
    }
    if (fails(env, status)) return NULL;
    type = (*env)->FindClass(env, "Machine$Event");
    jmethodID make = (*env)->GetMethodID(env, type, "<init>", "(ZZJJI)V");
    jobjectArray events = (*env)->NewObjectArray(env, result.event_count, type, NULL);
    for (int i = 0; events && i < result.event_count; i++) {
        const calad_event *e = &result.events[i];
        jobject event = (*env)->NewObject(env, type, make, e->kind == CALAD_CONDITION, e->is_open,
                                          (jlong)e->start_row, (jlong)e->end_row, e->channels[0]);
        (*env)->SetObjectArrayElement(env, events, i, event);
        (*env)->DeleteLocalRef(env, event);
    }
    return events;
}

JNIEXPORT jbyteArray JNICALL Java_Machine_name(JNIEnv *env, jclass type, jlong handle,
                                               jint channel) {
    const char *name = handle ? calad_channel_name(of(handle)->model, channel) : NULL;
    (void)type;
    if (fails(env, name ? CALAD_OK : CALAD_WRONG_CHANNELS)) return NULL;
    jbyteArray bytes = (*env)->NewByteArray(env, (jsize)strlen(name));
    if (bytes) (*env)->SetByteArrayRegion(env, bytes, 0, (jsize)strlen(name), (const jbyte *)name);
    return bytes;
}
