<?xml version="1.0" encoding="UTF-8"?>
<!-- The default chain, between the two gadgets of site_gadgets.py. -->
<configuration>
  <version>2</version>

  <readers>
    <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>

  <stream>
    <external>
      <execute name="site_gadgets" target="drop_channels" type="python"/>
      <configuration>
        <property name="channels" value="0"/>
      </configuration>
    </external>

    <external>
      <execute name="exact_grappa" target="calibrate" type="python"/>
      <!-- A setting given here holds for the whole chain. -->
      <configuration>
        <property name="kernel" value="auto"/>
      </configuration>
    </external>

    <parallel>
      <branch><dll>gadgetron_core_parallel</dll><classname>ImageFanout</classname></branch>
      <stream key="image">
        <external>
          <execute name="exact_grappa" target="reconstruct" type="python"/>
          <configuration/>
        </external>
      </stream>
      <stream key="gfactor">
        <external>
          <execute name="exact_grappa" target="gfactor" type="python"/>
          <configuration/>
        </external>
      </stream>
      <merge><dll>gadgetron_core_parallel</dll><classname>UnorderedMerge</classname></merge>
    </parallel>

    <external>
      <execute name="exact_grappa" target="snr" type="python"/>
      <configuration/>
    </external>

    <external>
      <execute name="site_gadgets" target="add_inverse_g" type="python"/>
      <configuration>
        <property name="series" value="500"/>
      </configuration>
    </external>
  </stream>
</configuration>
