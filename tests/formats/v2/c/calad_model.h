/* Written by `calad-edge export --c`. The sizes serve up to 64 bits. */
#ifndef CALAD_MODEL_H
#define CALAD_MODEL_H

#include <stdint.h>

#define CALAD_MODEL_CHANNELS 6
#define CALAD_MODEL_DATA_BYTES 197952
#define CALAD_MODEL_BYTES 360
#define CALAD_STREAM_BYTES 41728
#define CALAD_STATE_BYTES 8720

#ifdef __cplusplus
extern "C" const uint64_t calad_model_data[];
#else
extern const uint64_t calad_model_data[];
#endif

#endif
