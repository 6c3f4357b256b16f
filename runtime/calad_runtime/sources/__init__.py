"""Files, MQTT, Sparkplug, OPC UA, Modbus and Yamcs, as rows."""
